"""Calling the closure: on which rows, how repeatably, and where its model ends."""
