"""Judges each batch by a model's present predictions, together with the batches before it.

This serves a network, which is never fitted to the end, and batches too small to be fitted alone.
Nothing here makes a GPU wait for the host.
"""

from .._labels.stream import LabelHistory, Labels
from .residuals import ResidualHistory, Residuals

History = LabelHistory | ResidualHistory
Targets = Labels | Residuals
