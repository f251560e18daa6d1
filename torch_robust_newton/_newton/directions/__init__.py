"""Which way a step goes."""
