"""Rows that lie far out in their features as a whole."""
