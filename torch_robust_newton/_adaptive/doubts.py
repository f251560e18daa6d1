"""Signs that the data are beyond what the adaptive weights can handle."""

import torch
from torch import Tensor

from .._derivatives.profile import Profile
from .._ranks import Rows
from .labels import DOUBTFUL_NOISE, cutoff_for
from .rival import SHARE
from .tuning import Tuning


def doubts(weights: Tensor, profile: Profile, tuning: Tuning, rows: Rows) -> list[str]:
    judged = profile.floor.isfinite()
    set_aside, total = rows.sum(torch.stack([judged & (weights < 0.5), judged]).sum(dim=1)).tolist()
    share = set_aside / max(total, 1)
    if tuning.is_exact and share > 0.1:
        return [
            f"{1 - share:.0%} of the rows fit exactly, so the others were set aside. If tied "
            "targets are real, as with many zeros, use a loss made for them, or estimator=Mean()."
        ]
    if share >= 0.38:
        return [
            f"{share:.0%} of the rows were set aside. With so many bad, the fit may "
            "follow the wrong ones: inspect report.weights."
        ]
    if tuning.has_rival:
        return [
            f"Other parameters fit {SHARE:.0%} of the rows as well or better. About half the rows "
            "may be bad, or come from a second population: clean or split the data."
        ]
    if 0 < 10 * profile.grain < tuning.scale:
        return [
            "Most counts are zero, and the others are far too large to go with them. If those are "
            "bad rows, they outnumber the good nonzero counts: mark them as NaN."
        ]
    if profile.unit is not None and tuning.cutoff <= cutoff_for(DOUBTFUL_NOISE, profile.classes):
        return ["About half the labels, or more, look random: check how they were recorded."]
    return []
