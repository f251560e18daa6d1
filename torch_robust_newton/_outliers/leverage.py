"""Whether the rows far out in the features are errors, or the long tail of real ones.

Rows are judged as a group, since some errors agree with a fit by luck, and would then pin it.
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._problem.family import Kind
from .._tools.numerics import widen
from .._tools.statistics import mean, quantile, ranks, running_sums, standardized
from .distances import HUGE, Metric, Screen, is_patterned
from .sample import Fit, Sample
from .standards import DECISIVE_Z, END_RANK, HARMFUL_FACTOR, MIN_ROWS, SIGNIFICANT_NATS
from .start import l1_weights

# The share of real rows whose target may have nothing to do with their prediction. At 0.35, a
# class of little weight is set aside (tests/fit/test_real_data.py).
_UNRELATED_SHARE = 0.15
# Ranks within this share of either end count alike, so that no row's normal score is over 2.3.
_RANK_MARGIN = 0.01
# The rank correlation of targets and predictions is weaker far out, by this factor. And a row's
# log-odds rise at this rate with the logarithm of its distance over a neutral one. Without either,
# 30% of far rows among counts pass for a real group (tests/fit/test_accuracy.py).
_CORRELATION_FACTOR = 0.85
_LOG_ODDS_PER_DISTANCE = 0.1
_NEUTRAL_DISTANCE = 10.0
# A group's log-odds rise at this rate with the logarithm of the gap before it. Without that, labels
# with 20% of features in other units have five times the error (the same file).
_LOG_ODDS_PER_GAP = 1.5
# Rows lie together if the mean of their directions is this long. Errors scatter.
_MIN_ALIGNMENT = 0.65
# They are then a subpopulation, unless the squared distance jumps to them by this factor. At 2, bad
# cells in a skewed public table (gdp_countries) cost 8 times the test loss.
_MAX_GAP = 10.0
# A group lies apart if it jumps by this one. At 1.5, a class that lies apart gets a false warning
# (tests/fit/test_signal.py).
_CLEAR_GAP = 2.0
# With few rows per parameter, chance would excuse any cost. It excuses this share of the loss.
# Without a limit, leverage points stay in a wide table (tests/cells/test_cells.py).
_MAX_CHANCE = 0.2
# A cost that does not matter, even to classes that were separable without it: that of fitting one
# needless parameter.
_NEGLIGIBLE_NATS = 0.5
# A smaller group may be typos. Without this, bad rows put into 30 public tables raise the 90th
# percentile of the test loss from 1.2 to 1.9.
_TYPO_SHARE = 0.02
_NEARLY_ALL = 0.9
# A group of up to this share is an error if it lies apart and contradicts the fit. One of up to
# twice the share must lie farther apart, or a clean public table (CholeraDeaths1849) is harmed.
_FEW_SHARE = 0.08
# This share of a group may be ordinary rows that lie nearer.
_NEAR_SHARE = 0.25
# A code for a missing cell lies beyond this squared distance, which is about 100 deviations.
_ABSURD_DISTANCE = 1000.0


@dataclass(frozen=True)
class LeverageGroup:
    """The `rows` that lie beyond a distance of 1 in the `metric`.

    Attributes:
        is_real: Whether they are a subpopulation, or cost the others next to nothing.
        is_doubtful: Whether the user should hear of it, if that choice changes the fit much.
    """

    rows: Tensor
    metric: Metric
    is_real: bool
    is_doubtful: bool


def leverage_group(sample: Sample, fit: Fit, screen: Screen) -> LeverageGroup | None:
    """The outermost rows whose features say nothing of their targets, by a `fit` to usual rows."""
    distances = screen.distances.clamp_min(1).nan_to_num()
    evidence = _evidence(sample, fit, distances <= 1)
    evidence = evidence + _LOG_ODDS_PER_DISTANCE * (distances / _NEUTRAL_DISTANCE).log()
    ordered, order = distances.sort(descending=True)
    most = (len(order) - 1) // 2  # the other rows must be a majority
    inner, outer = ordered[1 : most + 1], ordered[:most]
    # In a tail, the gaps between rows narrow as the rows beyond them get more.
    counts = torch.arange(1, most + 1, device=order.device)
    gaps = (outer / inner).log() * counts.sqrt()
    sums = running_sums(evidence[order[:most]]).where(outer > inner, 0)
    total, last = (sums + _LOG_ODDS_PER_GAP * gaps).max(dim=0)
    # A gap proves the group, and the rows just inside it belong to it if they fail as well.
    onward = sums.where(counts > last, -torch.inf)
    last = onward.argmax().where(onward.max() > sums.take(last) + 1, last)
    strength, size = torch.stack([total, last + 1]).tolist()
    if not strength > SIGNIFICANT_NATS:
        return None
    size = int(size)
    nearer, farther = ordered[size - 1 : size + 1].flip(0).tolist()
    gap = farther / nearer
    radius = nearer * gap**0.5
    rows = distances > radius
    places = screen.metric.coordinates(screen.features[rows]).clamp_(-HUGE, HUGE)
    direction = F.normalize(places).mean(dim=0)
    lies_together = bool(direction.norm() > _MIN_ALIGNMENT)
    is_cheap, factor = _cost_of(sample, fit, rows)
    # Labels and grades are bounded, so a real tail of them would cost nothing.
    max_gap = _CLEAR_GAP if sample.is_bounded else _MAX_GAP
    excess = size / (_FEW_SHARE * len(rows))
    if lies_together and excess < 2 and _contradict(sample, fit, rows):
        # The other columns blur a gap that is plain along the group's own direction.
        along = screen.metric.each_row(screen.features, lambda x: x @ direction)
        own_gap = float(quantile(along, rows, _NEAR_SHARE) / along[~rows].max()) ** 2
        if max(gap, own_gap) > _CLEAR_GAP * max(excess, 1) ** 2:
            gap, max_gap = max(gap, own_gap), _CLEAR_GAP
    is_apart = gap > _CLEAR_GAP
    # A few scattered typos lie on one side too. The farthest, which set the slope, give them away.
    may_be_typos = sample.kind is not Kind.LABELS and size < _TYPO_SHARE * len(rows)
    are_typos = may_be_typos and not _have_own_targets(sample, distances > ordered[size // 2])
    is_real = is_cheap or (lies_together and gap < max_gap and not are_typos)
    is_absurd = bool(ordered[size // 2] > _ABSURD_DISTANCE)
    if not (is_real or is_absurd):
        is_real = _hold_a_class(sample, rows) or is_patterned(rows, screen.features)
    if is_real:
        is_doubtful = is_apart and not is_cheap and factor > HARMFUL_FACTOR
    else:
        is_tail = (
            not is_apart and sample.kind is not Kind.LABELS and _have_own_targets(sample, rows)
        )
        is_doubtful = is_tail or (lies_together and not is_absurd)
    metric = screen.metric.times(2 * [radius**-0.5])
    return LeverageGroup(rows, metric, is_real, is_doubtful)


def candidate_rows(sample: Sample, group: LeverageGroup | None) -> Tensor:
    """All rows but those of a `group` that does not look real."""
    return ~group.rows if group and not group.is_real else sample.everyone


def _contradict(sample: Sample, fit: Fit, rows: Tensor) -> bool:
    """Whether their targets lie on the other side than predicted. A real effect only levels off."""
    if sample.kind is Kind.LABELS:
        return bool(mean(_label_ratios(sample, fit, ~rows), rows) < _UNRELATED_SHARE)
    target, predicted = (
        mean(ranks(v, ~rows), rows) - 0.5 for v in (sample.targets, fit.predictions)
    )
    return bool(target * predicted.sign() < -END_RANK / 2)


def _hold_a_class(sample: Sample, rows: Tensor) -> bool:
    """Whether some class of a few rows or more would lose nearly all of them."""
    if sample.kind is not Kind.LABELS:
        return False
    sizes, lost = sample.targets.bincount(), sample.targets.bincount(widen(rows))
    return bool(((lost > _NEARLY_ALL * sizes) & (sizes >= MIN_ROWS)).any())


def _have_own_targets(sample: Sample, rows: Tensor) -> bool:
    """Whether their targets rank higher, lower or farther out than those of random rows would."""
    places = ranks(sample.targets, sample.everyone)
    scores = torch.stack([standardized(v, sample.everyone) for v in (places, (places - 0.5).abs())])
    count = rows.sum()
    variance = count * (1 - count / len(rows))
    return bool((scores * rows).sum(dim=1).square().max() > DECISIVE_Z**2 * variance)


def _cost_of(sample: Sample, fit: Fit, rows: Tensor) -> tuple[bool, float]:
    """Whether taking in these `rows` costs the others no more than chance, and by what factor."""
    is_labels = sample.kind is Kind.LABELS
    influence = torch.ones_like(fit.deviance) if is_labels else l1_weights(sample, fit, ~rows)
    others = influence.masked_fill(rows, 0)
    without, taken = sample.refit(others, fit), sample.refit(influence.masked_fill(rows, 1), fit)
    before, after = (others @ found.deviance.masked_fill(rows, 0) for found in (without, taken))
    # By chance, each parameter moves the loss by that of a row or two.
    share = (2 * sample.degrees_of_freedom * sample.share / others.sum()).clamp_max(_MAX_CHANCE)
    chance = share * before + _NEGLIGIBLE_NATS * is_labels
    is_cheap, factor = torch.stack([after - before <= chance, after / before]).tolist()
    return bool(is_cheap), factor


def _evidence(sample: Sample, fit: Fit, usual: Tensor) -> Tensor:
    """For each row, the log-odds that its target is drawn regardless of its prediction."""
    compare = _label_ratios if sample.kind is Kind.LABELS else _rank_ratios
    ratios = _UNRELATED_SHARE + (1 - _UNRELATED_SHARE) * compare(sample, fit, usual)
    return -ratios.log().nan_to_num(0, 0, 0)


def _rank_ratios(sample: Sample, fit: Fit, usual: Tensor) -> Tensor:
    """How much likelier each target is, given its prediction.

    Only ranks count, by a Gaussian copula: a real effect often levels off far out.
    """
    target, predicted = (_normal_scores(v, usual) for v in (sample.targets, fit.predictions))
    # The usual rows were fitted, and the more parameters, the more that flatters the correlation.
    unseen = (1 - sample.degrees_of_freedom / usual.sum()).clamp_min(0)
    correlation = _CORRELATION_FACTOR * unseen * mean(target * predicted, usual).clamp_min(0)
    variance = 1 - correlation.square()
    logs = (target.square() - (target - correlation * predicted).square() / variance) / 2
    return logs.exp() / variance.sqrt()


def _normal_scores(values: Tensor, usual: Tensor) -> Tensor:
    places = ranks(values, usual).clamp(_RANK_MARGIN, 1 - _RANK_MARGIN)
    return standardized(torch.special.ndtri(places), usual)


def _label_ratios(sample: Sample, fit: Fit, usual: Tensor) -> Tensor:
    """How much likelier each label is, given its logits."""
    sizes = torch.ones_like(fit.outputs[0])
    sizes.index_add_(0, sample.targets, usual.to(fit.deviance.dtype))
    return (-fit.deviance).exp() / (sizes / sizes.sum())[sample.targets]
