"""A sample of the rows as plain tensors, the fits to it, and what users are told of rows."""
