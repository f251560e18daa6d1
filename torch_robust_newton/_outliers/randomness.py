"""Errors strike rows at random, and real groups do not."""

import torch.nn.functional as F
from torch import Tensor

from .._tools.precision import widen
from .._tools.statistics import mean, ranks
from .standards import DECISIVE_Z
from .tangent import MAX_LEVERAGE, whitening

# A group looks ordinary in a column if at most this share of it lies beyond nearly all other rows.
_MAX_OUTSIDE = 0.2
_MARGIN = 0.005
# The area under the ROC curve from which a group is real. In the census, injected errors stay under
# 0.75, and most real groups that were taken for errors are over 0.8.
_MIN_AUC = 0.77
# The test needs a few columns that tell, and not all of a wide table's.
_MAX_COLUMNS = 64


def is_patterned(group: Tensor, features: Tensor) -> bool:
    """Whether the columns in which the rows of a `group` look ordinary can pick those rows out.

    This is Fisher's discriminant on the columns' ranks, with each row left out in turn.
    """
    places, size = ranks(widen(features[:, :_MAX_COLUMNS]).T.contiguous(), ~group), group.sum()
    outside = ((places[:, group] - 0.5).abs() > 0.5 - _MARGIN).sum(dim=1)
    design = F.pad(places[outside < _MAX_OUTSIDE * size].T - 0.5, (0, 1), value=1)
    basis, members = design @ whitening(design.T @ design), group.to(design.dtype)
    leverage = basis.square().sum(dim=1).clamp_max(MAX_LEVERAGE)
    scores = (basis @ (members @ basis) - leverage * members) / (1 - leverage)
    auc = mean(ranks(scores, ~group), group)
    # The ranks of random rows have a variance of a twelfth.
    return bool(auc > (0.5 + DECISIVE_Z * (12 * size) ** -0.5).clamp_min(_MIN_AUC))
