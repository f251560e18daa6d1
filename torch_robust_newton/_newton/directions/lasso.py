"""The step d that minimizes g·d + d·Hd / 2 + Σ l1ⱼ |θⱼ + dⱼ|, by an active-set method.

While no coordinate changes its sign the penalty is linear, so each round is a Newton step on the
nonzero coordinates, and those that would cross zero stop there. When to free more of them follows
Dostál, "Box constrained quadratic programming with proportioning and projections", 1997.
"""

import torch
from torch import Tensor

from ..._problem.penalty import l1_change, least_subgradient
from .curvature import Curvature

_MAX_ROUNDS = 200
# Each round at most doubles the nonzero coordinates, but may always free this many.
_MIN_FREED = 10
# With more free coordinates than rows, H is singular on them. Damping keeps such a round useful.
_FIRST_DAMPING = 1e-3
_MAX_DAMPING = 0.1


class Lasso:
    """`step` is the best so far, and `gradient` that of the quadratic there."""

    def __init__(self, curvature: Curvature, gradient: Tensor, theta: Tensor, l1: Tensor) -> None:
        self.curvature, self.gradient, self.theta, self.l1 = curvature, gradient, theta, l1
        self.step = torch.zeros_like(theta)

    def solve(self, negligible: float) -> bool:
        """Go on until a round gains a `negligible` amount. False if H is found not positive."""
        damping, goal = _FIRST_DAMPING, None
        for _ in range(_MAX_ROUNDS):
            values = self.theta + self.step
            slope = least_subgradient(self.gradient, values, self.l1)
            gains = slope.square() / self.curvature.scales
            goal = goal or self.curvature.accuracy * float(gains.sum())
            if gains.sum() <= goal:
                break
            is_held = (values == 0) & (self.l1 > 0)
            direction = self.curvature.solve(-slope, _free(is_held, gains), damping)
            if direction is None:
                return False
            # A coordinate may leave zero only on the side where the value falls.
            wrong_way = is_held & (direction * slope > 0)
            gain, is_blocked = self._advance(direction.masked_fill(wrong_way, 0), slope)
            if not gain >= 0:
                return False
            if gain <= negligible and not is_blocked and damping < _FIRST_DAMPING**3:
                break
            damping = min(2 * damping, _MAX_DAMPING) if is_blocked else damping / 10
        return True

    def _advance(self, direction: Tensor, slope: Tensor) -> tuple[float, bool]:
        """Move along `direction`. Returns the gain, and whether a coordinate stopped at zero."""
        values, image = self.theta + self.step, self.curvature.times(direction)
        descent, curvature = (torch.stack([-slope, image]) @ direction).tolist()
        if not curvature > 0:
            return curvature, False
        best = descent / curvature
        is_inward = (values * direction < 0) & (self.l1 > 0)
        stops = (-values / direction).where(is_inward, torch.inf)
        lengths = [*stops[stops < best].sort().values.tolist(), best]
        # Up to the first stop the gain is certain. Going further drops many coordinates at once.
        length, change = lengths[0], lengths[0] * image
        gain, place = length * (descent - length * curvature / 2), len(lengths) - 1
        while place:
            move = (lengths[place] * direction).where(stops > lengths[place], -values)
            moved = self.curvature.times(move)
            found = -float((self.gradient + moved / 2) @ move + l1_change(values, move, self.l1))
            if found > gain:
                length, change, gain = lengths[place], moved, found
                break
            place //= 2
        self.step = (self.step + length * direction).where(stops > length, -self.theta)
        self.gradient = self.gradient + change
        return max(gain, 0.0), len(lengths) > 1


def _free(is_held: Tensor, gains: Tensor) -> Tensor:
    """The coordinates off zero, and the best of those held there once these have more to gain."""
    waiting = gains * is_held
    if 2 * waiting.sum() <= gains.sum():
        return ~is_held
    count = min(max(_MIN_FREED, int((~is_held).sum())), len(gains))
    return ~is_held | ((waiting > 0) & (waiting >= waiting.topk(count).values[-1]))
