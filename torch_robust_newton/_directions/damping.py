"""Levenberg and Marquardt's rule: shorten Newton steps where the quadratic model fails.

A linear model with a convex loss needs none of this. A network does.
"""

# For a first step that meets negative curvature: a leap from there would saturate a network.
CAUTIOUS = 1.0
_FIRST, _MOST, _NEGLIGIBLE = 1e-2, 1e3, 1e-8


def next_damping(damping: float, took_full_step: bool) -> float:
    if took_full_step:
        return damping / 3 if damping > _NEGLIGIBLE else 0.0
    return min(max(4 * damping, _FIRST), _MOST)
