"""Brings a model's rows to the judge, and its rule back to them as weights."""
