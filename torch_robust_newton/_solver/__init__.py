"""One step on a `Problem`: weigh the rows, aggregate, move, and say whether the fit has ended."""
