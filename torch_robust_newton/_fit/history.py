"""What is remembered of a model that cannot be refitted, such as a network.

Each batch is judged by the present predictions, together with the batches before it.
"""

from .._labels.stream import LabelHistory, Labels
from .._measurements.stream import ResidualHistory, Residuals

History = LabelHistory | ResidualHistory
Targets = Labels | Residuals
# One for each closure that an optimizer is given.
Histories = dict[str, History]
