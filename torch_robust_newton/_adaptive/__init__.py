"""The default aggregate: weights that are learned from the data. See docs/method.md."""
