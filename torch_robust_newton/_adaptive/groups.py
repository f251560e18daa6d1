"""Groups of rows that fail together, so that the few which agree with the fit do so by luck.

Two kinds are tested: rows whose features lie far out, and rows that share a fill value as target.
"""

import math

import torch
from torch import Tensor

from .._derivatives.profile import Profile
from .._ranks import Rows
from .distance import Distances
from .scale import INLIER

TWO_SIGMA = 2.0
# A label disagrees with the fit if that gives it a probability below 5%.
_UNLIKELY_LABEL = 3.0
# A group fails if it disagrees this much more often than the rest, with this likelihood ratio.
_LEAST_GAP, _LEAST_EVIDENCE, _FRINGE_EVIDENCE = 0.1, 10.0, 6.0


def trusted_rows(
    profile: Profile, distances: Distances | None, radius: float, fill: float
) -> Tensor:
    trusted = (profile.target != fill) & profile.floor.isfinite()
    return trusted if distances is None else trusted & (distances.values <= radius)


def forgiven(surprise: Tensor, distances: Distances, rows: Rows) -> Tensor:
    """The surprise of far rows, allowing for the error with which the near ones predict them."""
    uncertainty = distances.values.where(distances.values > 1, 0) * (distances.limit / rows.total)
    return (surprise / (1 + uncertainty)).nan_to_num(torch.inf, torch.inf)


def suspect_fill(profile: Profile, rows: Rows) -> float:
    """A target that is far commoner than any other, as a stand-in for missing ones is, or inf."""
    if profile.unit is not None:
        return math.inf
    target, one_sided = rows.pool(torch.stack([profile.target, profile.one_sided], dim=1)).T
    values, counts = target.unique(return_counts=True)
    if len(values) < 2:
        return math.inf
    (first, second), (index, _) = counts.topk(2)
    # Zero counts are common by nature. A majority is no group to set aside, but the data.
    stands_out = (first > 5 * second) & (first < len(target) / 2) & ~one_sided.any()
    return float(values[index].where(stands_out, torch.inf))


def find_groups(
    surprise: Tensor, profile: Profile, distances: Distances, rows: Rows
) -> tuple[float, float]:
    """The distance beyond which rows fail as a group, and the fill value; infinite if none."""
    is_label, fill = profile.unit is not None, suspect_fill(profile, rows)
    columns = [surprise, distances.values, profile.target, profile.one_sided]
    surprise, distance, target, one_sided = rows.pool(torch.stack(columns, dim=1)).T
    disagrees = surprise > (_UNLIKELY_LABEL if is_label else INLIER)

    radii = 2 ** torch.arange(-1, 12, 0.5, dtype=surprise.dtype, device=surprise.device)
    outer = radii[radii >= 1]
    evidence, best = _evidence(distance > outer[:, None], disagrees).max(dim=0)
    radius = float(outer[best].where(evidence > _LEAST_EVIDENCE, torch.inf))
    if is_label:
        return _inner_edge(radius, radii, distance, disagrees), fill
    beyond = distance > radius
    if _agreement_is_no_luck(surprise, beyond & (one_sided == 0)):
        radius, beyond = math.inf, torch.zeros_like(beyond)
    if fill == math.inf:
        return radius, fill
    fails = _evidence((target == fill)[~beyond], disagrees[~beyond]) > _LEAST_EVIDENCE
    return radius, fill if fails else math.inf


def _inner_edge(radius: float, radii: Tensor, distance: Tensor, disagrees: Tensor) -> float:
    """Follow a failing group inward, on weaker evidence. Its fringe would pass for label noise."""
    while radius < math.inf:
        inside = distance <= radius
        bands = distance[inside] > radii[:, None]
        evidence = _evidence(bands, disagrees[inside], gap=0, factor=2)
        most, best = evidence.where(bands.sum(dim=1) < inside.sum() / 4, 0).max(dim=0)
        if most <= _FRINGE_EVIDENCE:
            break
        radius = float(radii[best])
    return radius


def _evidence(
    groups: Tensor, disagrees: Tensor, gap: float = _LEAST_GAP, factor: float = 1
) -> Tensor:
    """For each group, twice the log-likelihood ratio for a higher rate of disagreement.

    It is 0 unless that rate is above `factor` times the other rows' rate, plus `gap`.
    """
    size, failures = groups.sum(dim=-1), (groups & disagrees).sum(dim=-1)
    rest = len(disagrees) - size
    # The rest were fitted, so their record flatters them.
    rest_failures = (disagrees.sum() - failures).clamp_min(2).minimum(rest)

    def fit(hits: Tensor, trials: Tensor) -> Tensor:
        rate = hits / trials.clamp_min(1)
        return torch.xlogy(hits, rate) + torch.xlogy(trials - hits, 1 - rate)

    apart = fit(failures, size) + fit(rest_failures, rest)
    ratio = 2 * (apart - fit(failures + rest_failures, size + rest))
    return ratio.where(failures / size > factor * rest_failures / rest + gap, 0)


def _agreement_is_no_luck(surprise: Tensor, group: Tensor) -> bool:
    """Luck would put as many rows between two and four sigma as within two."""
    within, wider = ((group & (surprise < limit)).sum() for limit in (TWO_SIGMA, 4 * TWO_SIGMA))
    return bool(within >= 3 * (wider - within) + 3)
