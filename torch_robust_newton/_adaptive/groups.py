"""Groups of rows that fail together, so that the few which agree with the fit do so by luck."""

import math

import torch
from torch import Tensor

from .noise import FOUR_SIGMA, TWO_SIGMA
from .screen import Spread

# A group fails if it is misled this much more often than the rest, with this likelihood ratio.
LEAST_GAP, _LEAST_EVIDENCE = 0.1, 10.0
_FRINGE = 0.1


def failing_radius(
    distances: Tensor, spread: Spread, is_textbook: bool, misled: Tensor, surprise: Tensor
) -> float:
    """The distance beyond which rows fail most clearly, or infinity.

    Where the model is wrong, it is most wrong for unusual rows, and those are good ones. So the
    group must then lie beyond reach, but for a fringe.
    """
    if spread.reach == math.inf:
        return math.inf
    inward = math.floor(2 * math.log2(spread.reach / spread.usual))
    steps = torch.arange(-inward, 24, dtype=distances.dtype, device=distances.device)
    radii = spread.reach * 2 ** (steps / 2)
    groups = distances > radii[:, None]
    evidence, sizes = _evidence(groups, misled), groups.sum(dim=1)
    if not is_textbook:
        evidence = evidence.where(sizes <= (1 + _FRINGE) * sizes[inward], 0)
    most, best = evidence.max(dim=0)
    is_luck = ~agreement_is_no_luck(surprise, groups.index_select(0, best[None])[0])
    return float(radii.take(best).where((most > _LEAST_EVIDENCE) & is_luck, math.inf))


def fails(group: Tensor, misled: Tensor) -> bool:
    return bool(_evidence(group, misled) > _LEAST_EVIDENCE)


def keeps_up(group: Tensor, misled: Tensor, gap: float) -> Tensor:
    rates = [(misled & part).sum() / part.sum() for part in (group, ~group)]
    return rates[0] <= rates[1] + gap


def agreement_is_no_luck(surprise: Tensor, group: Tensor) -> Tensor:
    """Luck would put as many rows between two and four sigma as within two."""
    within, wider = ((group & (surprise < limit)).sum() for limit in (TWO_SIGMA, FOUR_SIGMA))
    return within >= 3 * (wider - within) + 3


def _evidence(groups: Tensor, misled: Tensor) -> Tensor:
    """For each group, twice the log-likelihood ratio for a higher rate of failure."""
    size, failures = groups.sum(dim=-1), (groups & misled).sum(dim=-1)
    rest = len(misled) - size
    # The rest were fitted, so their record flatters them.
    rest_failures = (misled.sum() - failures).clamp_min(2).minimum(rest)
    hits = torch.stack([failures, rest_failures, failures + rest_failures])
    trials = torch.stack([size, rest, size + rest])
    rates = hits / trials.clamp_min(1)
    group, others, both = torch.xlogy(hits, rates) + torch.xlogy(trials - hits, 1 - rates)
    # No minority may outvote the rest.
    stands_out = (rates[0] > rates[1] + LEAST_GAP) & (size <= rest)
    return (2 * (group + others - both)).where(stands_out, 0)
