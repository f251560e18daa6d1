"""A PyTorch optimizer that finds the right fit when part of the data is wrong."""
