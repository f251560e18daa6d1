"""Finds the bad rows of a sample, from plain tensors and a way to fit them. See docs/method.md.

`judge.py` runs the stages, and returns the `Rule` of `rule.py`. `running.py` does the same job for
a model that is never fitted to the end, such as a network.
"""
