"""The outlier detector of a model that can be refitted. Start at `detect.py`."""
