"""What the plots draw, and what they refuse."""

import importlib
import io
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

from torch_robust_newton import Report, RobustNewton
from torch_robust_newton.estimators import Mean
from torch_robust_newton.plots import plot_column, plot_convergence, plot_weights


@pytest.fixture(autouse=True)
def headless():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def fit(**options):
    torch.manual_seed(0)
    X, w = torch.randn(100, 2), torch.zeros(2, requires_grad=True)
    y = X.sum(dim=1) + 0.1 * torch.randn(100)
    y[:10] += 20
    return RobustNewton([w], **options).minimize(lambda: (X @ w - y) ** 2)


def test_convergence_shows_the_history():
    report = fit()
    ax = plot_convergence(report)
    assert ax.lines[0].get_xydata().tolist() == [[i + 1, h] for i, h in enumerate(report.history)]
    assert ax.get_title().startswith("Converged")


@pytest.mark.parametrize(
    "history, scale",
    [([1e4, 1.0], "log"), ([2.0, 1.0], "linear"), ([1e4, -1.0], "linear"), ([0.0], "linear")],
)
def test_the_axis_hides_no_loss(history, scale):
    ax = plot_convergence(Report(False, "", len(history), history, None, 0))
    assert ax.get_yscale() == scale and ax.get_title().startswith("Not converged")


def test_outliers_are_marked():
    ax = plot_weights(fit())
    kept, outliers = (points.get_offsets()[:, 0].tolist() for points in ax.collections)
    assert (outliers, kept) == (list(range(10)), list(range(10, 100)))
    assert [text.get_text() for text in ax.get_legend().texts] == ["kept (90)", "outliers (10)"]


@pytest.mark.parametrize("wrap", [list, np.array, lambda w: torch.tensor(w, requires_grad=True)])
def test_bare_weights(wrap):
    kept, outliers = plot_weights(wrap([1.0, 0.25, 0.5])).collections
    assert kept.get_offsets().tolist() == [[0, 1], [2, 0.5]]
    assert outliers.get_offsets().tolist() == [[1, 0.25]]


@pytest.mark.parametrize("plot", [plot_convergence, plot_weights])
def test_given_axes_are_used(plot):
    ax, figures = Figure().subplots(), pyplot.get_fignums()
    assert plot(fit(), ax=ax) is ax
    ax.figure.savefig(io.BytesIO())
    assert pyplot.get_fignums() == figures


def test_a_columns_histogram_marks_the_rows_that_were_set_aside():
    kept, aside = plot_column([1, 2, 2, 999, np.nan], [1, 1, 1, 0, 0]).containers
    assert (kept[0].get_height(), aside[0].get_height(), aside[-1].get_height()) == (3, 0, 1)
    with pytest.raises(ValueError, match="each of the 2 rows"):
        plot_column([1, 2, 3], [1, 1])


def test_bad_input_is_explained_and_opens_no_figure():
    before = pyplot.get_fignums()
    with pytest.raises(ValueError, match="no weights"):
        plot_weights(fit(estimator=Mean()))
    for weights in (np.ones((3, 2)), [2.0], [np.nan], [True, False], object()):
        with pytest.raises(ValueError, match="per row"):
            plot_weights(weights)
    with pytest.raises(TypeError, match="Report"):
        plot_convergence(None)
    assert pyplot.get_fignums() == before


def test_matplotlib_is_an_extra(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("matplotlib")]:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, "torch_robust_newton.plots")
    with pytest.raises(ImportError, match=r"torch_robust_newton\[plot\]"):
        importlib.import_module("torch_robust_newton.plots")


def test_a_name_is_no_formula():
    figure, name = Figure(), "cost_$_per_unit_$"
    ax = plot_column(pd.Series(np.arange(9.0), name=name), np.ones(9), ax=figure.subplots())
    figure.savefig(io.BytesIO())
    assert ax.get_xlabel() == name
