"""Wrong labels: one likelihood (`model.py`), and its use on a whole table and on a stream."""
