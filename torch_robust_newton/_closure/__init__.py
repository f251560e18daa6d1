"""The adapter from a closure to a `Problem`. Start at `infer.py`."""
