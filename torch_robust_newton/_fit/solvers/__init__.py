"""A step on one problem, from the weights of its rows to the verdict."""
