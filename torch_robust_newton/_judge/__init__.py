"""Finds the bad rows of a sample, from plain tensors and a way to fit them. See docs/method.md.

`judge.py` runs the stages, and returns the `Rule` of `rule.py`.
"""
