"""Steps on changing batches, which remember the earlier ones."""
