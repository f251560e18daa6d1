"""The rule that joins cells, leverage, labels and measurements, and a step under it."""
