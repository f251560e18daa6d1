"""From a batch to its model. `choice.py` decides which kind that is."""
