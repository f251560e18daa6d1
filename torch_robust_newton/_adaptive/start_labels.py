"""The start for a classifier. Trimming its worst losses would make the other rows separable."""

import math
from dataclasses import replace

from .._derivatives.base import Point
from .._derivatives.linear import LinearPoint
from .bounded import BoundedLoss
from .distance import A_BIT_FAR
from .extrapolation import reconsider_far_rows
from .fitter import Fitter
from .labels import cutoffs, log_likelihood
from .tuning import Tuning, with_groups

# What noise must gain over the plain fit, and more noise over less, in twice the log-likelihood.
_LEAST_GAIN, _FURTHER_GAIN = 3.0, 1.0
# The penalty per parameter on the information that a fit gives up.
_PRICE_OF_INFORMATION = 1.5
_TOLERANCE = 1e-3


def start_for_labels(
    fitter: Fitter, core: Point, total: int, previous: Tuning | None
) -> tuple[Point, Tuning]:
    """From the fit to the near rows, admit the far ones, then follow a path of rising noise."""
    profile, distances = fitter.profile, fitter.distances
    clean, *noisy = cutoffs(profile.classes, total)
    tuning = with_groups(Tuning(1.0, clean), core, profile, distances)
    core, tuning = reconsider_far_rows(fitter, core, tuning)
    loss = tuning.loss(profile, distances)
    # A fit to nearly separable rows is too sure of itself to condemn one that is only a bit far.
    admitted = loss.trusted & (distances.values <= A_BIT_FAR)
    if fitter.rows.tally(admitted & (loss.surprise(core.losses) > clean)) > 0:
        core = fitter.fit(fitter.model.at(0 * core.theta), fitter.fixed(admitted), _TOLERANCE)
    point = fitter.fit(core, loss, _TOLERANCE)
    if not fitter.rows.any(profile.one_sided):
        return point, tuning  # smoothed labels are no likelihood

    peak = _score(fitter, point, loss)
    # A small batch seldom proves the noise anew, so the burden of proof is on a change.
    was_noisy = previous is not None and previous.cutoff in noisy
    best, best_score = (point, tuning), peak + (-_LEAST_GAIN if was_noisy else _LEAST_GAIN)
    for cutoff in noisy:
        trial = replace(tuning, cutoff=cutoff)
        loss = trial.loss(profile, distances)
        point = fitter.fit(point, loss, _TOLERANCE / 10)
        score = _score(fitter, point, loss)
        if score > best_score:
            best, best_score = (point, trial), score + _FURTHER_GAIN
        if not score > peak - _LEAST_GAIN:
            break
        peak = max(peak, score)
    return best


def _score(fitter: Fitter, point: Point, loss: BoundedLoss) -> float:
    """The likelihood with a penalty like Firth's.

    A mixture can always call the rows near the boundary noise, or a whole rare class, and
    separate the rest. Such a fit has little curvature left.
    """
    assert isinstance(point, LinearPoint)
    weights, bend = loss.weights(point.losses)
    traces = point.curvatures.diagonal(0, 1, 2).sum(dim=1)
    steepness = point.slopes.square().sum(dim=1).nan_to_num(posinf=0)
    information = float(fitter.rows.sum(weights @ traces + bend @ steepness))
    if not information > 0:
        return -math.inf
    likelihood = float(log_likelihood(point, fitter.profile, loss.trusted, [loss.cutoff]))
    return likelihood + _PRICE_OF_INFORMATION * len(point.theta) * math.log(information)
