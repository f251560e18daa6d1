"""Stage 5: signs that the data are beyond what the weights can handle."""

import torch
from torch import Tensor

from .start import RIVAL
from .targets import Target
from .tuning import Tuning

# The method is built for 30% bad rows, and a few good ones go with them.
_TOO_MANY = 0.38


def doubts(weights: Tensor, target: Target, tuning: Tuning) -> list[str]:
    judged = target.profile.floor.isfinite()
    flags = torch.stack([judged & (weights < 0.5), judged])
    set_aside, total = target.rows.sum(flags.sum(dim=1)).tolist()
    share = set_aside / max(total, 1)
    if tuning.is_exact and share > 0.1:
        return [
            f"{1 - share:.0%} of the rows fit exactly, so the others were set aside. If they are "
            "good rows, use estimator=Mean()."
        ]
    signs = [f"{share:.0%} of the rows were set aside."] if share >= _TOO_MANY else []
    if tuning.has_rival:
        signs.append(f"Other parameters fit {RIVAL:.0%} of the rows as well or better.")
    if signs:
        return [
            f"{' '.join(signs)} With so many bad rows, or a second population, the fit may follow "
            "the wrong ones: inspect report.weights, and clean or split the data."
        ]
    if tuning.is_toss_up:
        return [
            "The rows do not settle which of them are bad: another choice is about as likely, and "
            "gives another fit. Inspect report.weights, and mark any row known to be bad as NaN."
        ]
    return [doubt] if (doubt := target.doubt(tuning)) else []
