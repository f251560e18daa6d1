"""Pictures of a fit. See docs/sklearn.md."""

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ._optimizers.report import Report

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "torch_robust_newton.plots needs matplotlib. Install the `plot` extra: "
        'pip install "torch_robust_newton[plot]"'
    ) from error

__all__ = ["plot_column", "plot_convergence", "plot_weights"]

# Beyond this ratio of losses, a linear axis would flatten all steps but the first.
_WIDE_RANGE = 100
_BINS = 60


def plot_convergence(report: Report, ax: Axes | None = None) -> Axes:
    """Draw the robust loss before each step of `report`, on `ax` or in a new figure."""
    if not isinstance(report, Report):
        raise TypeError(
            f"plot_convergence needs the Report that minimize() returns, but got "
            f"{type(report).__name__}."
        )
    ax, losses = _or_new(ax), report.history
    ax.plot(range(1, len(losses) + 1), losses, marker="o", markersize=4)
    if 0 < _WIDE_RANGE * min(losses) < max(losses):
        ax.set_yscale("log")
    outcome = "Converged" if report.converged else "Not converged"
    title = f"{outcome} after {report.steps} step{'' if report.steps == 1 else 's'}"
    ax.set(xlabel="step", ylabel="robust loss before the step", title=title)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def plot_weights(weights: Report | Tensor | ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw each row's weight, marking those below 0.5, on `ax` or in a new figure.

    `weights` is a report, or one value per row, such as a fitted estimator's `weights_`.
    """
    values = _as_vector(weights)
    ax, rows, is_outlier = _or_new(ax), np.arange(len(values)), values < 0.5
    kinds = [("kept", ~is_outlier, ".", "tab:blue"), ("outliers", is_outlier, "x", "tab:red")]
    for name, chosen, marker, colour in kinds:
        label = f"{name} ({chosen.sum():,})"
        ax.scatter(rows[chosen], values[chosen], s=20, marker=marker, color=colour, label=label)
    ax.axhline(0.5, color="grey", linestyle=":", linewidth=1)
    ax.set(xlabel="row", ylabel="weight", ylim=(-0.05, 1.05))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    # Above the frame, where it can hide no row.
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncol=2, frameon=False)
    return ax


def plot_column(
    values: Tensor | ArrayLike, weights: Report | Tensor | ArrayLike, ax: Axes | None = None
) -> Axes:
    """Draw a histogram of one column's `values`, with the rows that were set aside in red.

    The counts are on a logarithmic axis, so that three rows show beside thousands. `weights` are
    as for `plot_weights`. Missing values are left out.
    """
    is_kept = _as_vector(weights) >= 0.5
    on_host = values.detach().cpu().double() if isinstance(values, Tensor) else values
    cells = np.asarray(on_host, float)
    if cells.shape != is_kept.shape:
        raise ValueError(
            f"plot_column needs one value for each of the {len(is_kept)} rows, but they have shape "
            f"{cells.shape}."
        )
    ax, is_present = _or_new(ax), np.isfinite(cells)
    edges = np.histogram_bin_edges(cells[is_present], _BINS).tolist()
    for name, chosen, colour in ("kept", is_kept, "tab:blue"), ("set aside", ~is_kept, "tab:red"):
        part = cells[chosen & is_present]
        ax.hist(part, edges, color=colour, alpha=0.8, label=f"{name} ({len(part):,})")
    ax.set_xlabel(getattr(values, "name", None) or "value", parse_math=False)
    ax.set(ylabel="rows", yscale="log")
    ax.set_ylim(bottom=0.5)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncol=2, frameon=False)
    return ax


def _as_vector(given: Report | Tensor | ArrayLike) -> np.ndarray:
    weights = given.weights if isinstance(given, Report) else given
    if weights is None:
        raise ValueError(
            "There are no weights to plot. They come from a step with the default estimator, "
            "AdaptiveWeights; the other estimators do not weigh rows."
        )
    if isinstance(weights, Tensor):
        weights = weights.detach().cpu().double().numpy()
    values = np.asarray(weights)
    is_vector = values.ndim == 1 and values.dtype.kind in "fiu"
    if not is_vector or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(
            "A plot's weights are a Report, or a vector of one number in [0, 1] per row, such "
            "as an estimator's weights_."
        )
    return values


def _or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Imported late, so that a program with figures of its own never loads pyplot.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
