"""The online outlier detector, which judges each batch by the model's present predictions.

It serves any model that cannot be refitted, such as a network, and never waits for the host.
"""

from .labels import LabelHistory
from .residuals import ResidualHistory

History = LabelHistory | ResidualHistory
