"""A step on one problem, on the same rows as the last or on new ones."""
