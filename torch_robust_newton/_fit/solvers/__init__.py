"""A step on one problem, from the weighing of its rows to the verdict."""
