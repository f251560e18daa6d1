"""Wrong labels: their likelihood (`noise.py`), and its use on a table (`stage.py`)."""
