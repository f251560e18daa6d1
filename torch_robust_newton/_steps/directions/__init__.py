"""From a robust objective to a direction of descent."""
