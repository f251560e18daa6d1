"""From a robust objective to the next point: a direction and a step size together."""
