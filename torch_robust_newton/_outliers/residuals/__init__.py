"""Wrong measurements and counts: those with a residual beyond a gap. Start at `stage.py`."""
