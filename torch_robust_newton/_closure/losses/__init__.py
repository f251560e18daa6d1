"""Finds the family of a loss by probing it. No loss is known by name."""
