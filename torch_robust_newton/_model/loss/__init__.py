"""Each row's loss as a function of its outputs, apart from any model."""
