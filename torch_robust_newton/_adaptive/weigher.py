"""Decides, step by step, whether to search, and with which tuning to go on."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._aggregate.weighted import FixedWeights, Weighting
from .._derivatives.base import Model, Point
from .._memory import Memory
from .._penalty import Penalty
from .._precision import epsilon, probe, widen
from .._ranks import SAMPLE_SIZE
from .._steps.base import Stepper
from .doubt import doubts
from .fitter import ROWS_PER_FEATURE, Fitter, absolute_weights, chance_gain, coefficients
from .screen import Metric, design_of, each_row
from .search import rescue_categories, search
from .targets import Target, target_of
from .tuning import Tuning
from .weigh import BoundedLoss

# On changing batches the search is repeated this often, if they have enough rows.
_SEARCH_PERIOD = 8
# Beyond this surprise, a row's loss would drown the others' in rounding error.
_HOPELESS = 1e6


class Weigher:
    """The adaptive weights of one batch. Without a Newton `stepper`, a search does not move θ."""

    def __init__(self, model: Model, stepper: Stepper | None) -> None:
        self.model, self.stepper = model, stepper
        self._loss: tuple[Tuning, BoundedLoss] | None = None
        self._anchor: tuple[list[float], Tensor] | None = None
        self._target: Target | None = None
        self._distances: tuple[list[float], Tensor] | None = None

    def advance(
        self, point: Point, penalty: Penalty | None, memory: Memory, is_all: bool, afresh: bool
    ) -> tuple[Point, Tuning]:
        """Where the next step starts, and its tuning."""
        last, afresh = memory.tuning, afresh and self.stepper is not None
        # Patience means that the last step made do without a search.
        if last and not (afresh and last.patience) and self.is_where_left(point, penalty, memory):
            return point, last
        target, fitter = self.target(point), Fitter(self.model, penalty, self.stepper)
        known = last if last and last.kind == target.name and not afresh else None
        tuning = known and self.follow(point, known)
        if not tuning or not known or self._is_due(point, tuning, known, memory.steps):
            start, found = self._search(fitter, point, known)
            if not self.stepper:  # keep what is near, so that the objective comes to rest
                is_same = tuning and (tuning.radius < math.inf) == (found.radius < math.inf)
                tuning = tuning if tuning and is_same and found.is_near(tuning) else found
            elif is_all or self._is_worth_it(fitter, point, tuning, start, found):
                return start, found
            elif self._is_determined(start, found, penalty):
                tuning = self.follow(point, found)
            tuning = tuning or self.follow(point, None)
        patience = target.patience(tuning) if self.stepper and not is_all else 0.0
        return point, tuning if patience == tuning.patience else replace(tuning, patience=patience)

    def target(self, point: Point) -> Target:
        self._target = self._target or target_of(point)
        return self._target

    def follow(self, point: Point, tuning: Tuning | None) -> Tuning:
        """The tuning that suits `point`, without moving it."""
        if tuning is None or tuning.kind != self.target(point).name:
            return search(Fitter(self.model, None, None), type(self.target(point)), point, None)[1]
        return self.target(point).follow(point, tuning, self._trusted(point, tuning))

    def loss(self, point: Point, tuning: Tuning) -> BoundedLoss:
        """Kept from step to step: with scales that followed the fit, it would converge slowly."""
        known, profile = self._loss, self.model.profile(point)
        if known is None or known[0] is not tuning or known[1].profile is not profile:
            known = tuning, self.target(point).loss(point, tuning, self._trusted(point, tuning))
        self._loss = known
        return known[1]

    def weighting(self, point: Point, tuning: Tuning) -> Weighting:
        """The bounded loss, or while there is patience, its weights with the tail of an L1 loss.

        Rows can look bad because the fit has yet to learn them. With no weight, it never would.
        """
        loss = self.loss(point, tuning)
        if not tuning.patience:
            return FixedWeights(self._weights(point, loss, tuning)) if tuning.anchor else loss
        surprise, profile = loss.surprise(point.losses), loss.profile
        # This is alike for all rows, unless a target lies beyond the range of the model's outputs.
        # Then the row's slope is far steeper than its excess suggests.
        sharpness = profile.start.steepness / profile.depth.sqrt()
        is_sharp = sharpness > 5 * self.model.rows.pool(sharpness).nanmedian()
        is_far = self._distances_at(point, tuning) > tuning.reach
        tail = tuning.patience * absolute_weights(surprise)
        tail.masked_fill_((surprise > _HOPELESS) | is_sharp | is_far, 0)
        return FixedWeights(loss.weights(point.losses)[0].maximum(tail))

    def report(self, start: Point, end: Point, tuning: Tuning) -> tuple[Tensor, list[str]]:
        """The weights after a step from `start`, and any doubts about them."""
        weights = self._weights(end, self.loss(start, tuning), tuning).clamp_max_(1)
        return weights, doubts(weights, self.target(start), tuning)

    def fingerprint(self, point: Point, penalty: Penalty | None) -> float | None:
        """A checksum of the losses and penalties at `point`, if there is a search to spare."""
        if not self.stepper:
            return None
        mark = checksum(point)
        if penalty is None:
            return mark
        strengths = widen(penalty.strengths)
        return mark * (1 + float(strengths @ probe(strengths)))

    def is_where_left(self, point: Point, penalty: Penalty | None, memory: Memory) -> bool:
        """Whether the last step was a full one on these very rows, and ended at `point`."""
        if memory.fingerprint is None or (found := self.fingerprint(point, penalty)) is None:
            return False
        return math.isclose(found, memory.fingerprint, rel_tol=epsilon(point.losses) ** 0.7)

    def _search(self, fitter: Fitter, point: Point, known: Tuning | None) -> tuple[Point, Tuning]:
        """A penalty shrinks a rare category until its rows look bad, so search without it."""
        target = self.target(point)
        free = fitter if target.needs_penalty else fitter.relaxed(point)
        start, found, screen = search(free, type(target), point, known)
        start = rescue_categories(free, screen, start, self.loss(start, found))
        if free is fitter:
            return start, found
        weights = self.loss(start, found).weights(start.losses)[0]
        return fitter.fit(start, weights, 1e-3), replace(found, anchor=start.theta.tolist())

    def _weights(self, point: Point, loss: BoundedLoss, tuning: Tuning) -> Tensor:
        losses = point.losses
        if len(tuning.anchor) == len(point.theta):
            if self._anchor is None or self._anchor[0] is not tuning.anchor:
                anchor = self.model.at(point.theta.new_tensor(tuning.anchor))
                self._anchor = tuning.anchor, anchor.losses
            losses = losses.fmin(self._anchor[1])
        return loss.weights(losses)[0]

    def _trusted(self, point: Point, tuning: Tuning) -> Tensor:
        trusted = self.target(point).trusted(point, tuning.fill)
        if tuning.radius == math.inf:
            return trusted
        return trusted & (self._distances_at(point, tuning) <= tuning.radius)

    def _distances_at(self, point: Point, tuning: Tuning) -> Tensor:
        known = self._distances
        if known is None or known[0] is not tuning.centre or self.model.needs_start:
            design, like = design_of(point), point.losses
            metric = Metric(like.new_tensor(tuning.centre), like.new_tensor(tuning.whitening))
            # The model may have gained or lost features since the search.
            fits = len(tuning.centre) == design.features
            known = tuning.centre, each_row(design, metric) if fits else torch.zeros_like(like)
        self._distances = known
        return known[1]

    def _is_due(self, point: Point, tuning: Tuning, previous: Tuning, steps: int) -> bool:
        change = tuning.scale / previous.scale
        if not self.stepper:
            return steps % _SEARCH_PERIOD == 0 or not 1 / 2 < change < 2
        has_rows = self.model.rows.total >= ROWS_PER_FEATURE * coefficients(point)
        return has_rows and (steps % _SEARCH_PERIOD == 0 or change > 2)

    def _is_worth_it(
        self, fitter: Fitter, point: Point, current: Tuning | None, start: Point, found: Tuning
    ) -> bool:
        """Whether to jump to `start`. A fit to one batch always gains a little on that batch."""
        if not self._is_determined(start, found, fitter.penalty):
            return False
        if current is None:
            return True
        gain = fitter.gain(point, start, self.loss(point, current))
        return 2 * gain / current.scale > chance_gain(point)

    def _is_determined(self, point: Point, tuning: Tuning, penalty: Penalty | None) -> bool:
        weights = self.loss(point, tuning).weights(point.losses)[0]
        return penalty is not None or self.target(point).is_determined(point, weights)


def checksum(point: Point) -> float:
    """A number that tells the losses at `point` from those of other rows, or at another θ."""
    rows = point.model.rows
    losses = rows.weighted(point.losses + point.shift)[rows.sample(SAMPLE_SIZE)]
    losses = widen(losses).asinh().nan_to_num(0, 0, 0)
    return float(rows.sum(losses @ (probe(losses) - 1.5)))
