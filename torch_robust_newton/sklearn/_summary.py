"""A fitted model as a table, for a terminal and for a notebook."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np

from .._outliers.suspects import Account

_HEADER = ["", "coefficient", "std. error", "95% from", "to", "odds ratio"]
# In standard errors: half the width of a 95% interval.
_Z = 1.959964
# A longer table shows only its largest coefficients, and a longer list of rows its first.
_MAX_LINES = 100
_MAX_ROWS = 10


@dataclass(frozen=True, repr=False)
class Summary:
    title: str
    lines: list[list[str]]
    notes: list[str]
    warnings: list[str]

    def __repr__(self) -> str:
        table = [self._header, *([_printable(cell) for cell in line] for line in self.lines)]
        first, *widths = (max(map(len, column)) for column in zip(*table))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for name, *cells in table
        ]
        remarks = [fill(_printable(remark), 80) for remark in self._remarks()]
        return "\n".join([self.title, "", *lines, "", *remarks])

    def _repr_html_(self) -> str:
        rows = [_tags("th", self._header)]
        rows += [_tags("th", line[:1]) + _tags("td", line[1:]) for line in self.lines]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<table>{_tags('caption', [self.title])}{body}</table>{_tags('p', self._remarks())}"

    @property
    def _header(self) -> list[str]:
        return _HEADER[: len(self.lines[0])] if self.lines else _HEADER

    def _remarks(self) -> list[str]:
        return [*self.notes, *([f"Warning: {text}" for text in self.warnings] or ["No warnings."])]


def coefficient_lines(
    outputs: Sequence[str],
    terms: Sequence[str],
    values: np.ndarray,
    errors: np.ndarray,
    has_odds: bool,
) -> tuple[list[list[str]], list[str]]:
    """The table's lines and notes. `values` and `errors` have a row for each of the `outputs`."""
    notes, is_shown = [], np.ones(values.shape, dtype=bool)
    if values.size > _MAX_LINES:
        is_shown.flat[np.argsort(-np.abs(values), axis=None, kind="stable")[_MAX_LINES:]] = False
        is_shown &= values != 0
        notes.append(
            f"These are the {is_shown.sum()} largest of {values.size:,} coefficients, of which "
            f"{np.count_nonzero(values):,} are not zero. See coef_ and intercept_ for all."
        )
    if np.isnan(errors[is_shown]).any():
        notes.append(
            "There is no standard error for a coefficient that l1_ratio has put at zero, for "
            'separable classes, beyond 1,000 parameters, or where alpha="auto" shrinks the '
            "coefficients. For the last, pass alpha=0."
        )
    lines = []
    for output, term in zip(*is_shown.nonzero()):
        value, error = values[output, term], errors[output, term]
        name = f"{outputs[output]}: {terms[term]}" if len(outputs) > 1 else str(terms[term])
        with np.errstate(over="ignore"):
            odds = [f"{np.exp(value):.4g}"] if has_odds else []
        lines.append([name, *_cells(value, error), *odds])
    return lines, notes


def describe_rows(
    outliers: np.ndarray,
    accounts: Sequence[Account],
    outputs: Sequence[str],
    features: Sequence[str],
    incomplete: int,
    weightless: int,
) -> list[str]:
    """Which rows were set aside and why. There is an account for each column of the target."""
    aside = np.flatnonzero(outliers)
    if not len(aside):
        return [f"0 of {len(outliers):,} rows were set aside."]
    notes = []
    for account, output in zip(accounts, outputs):
        text = account._replace(missing=account.missing + incomplete).describe(features)
        notes += [f"{output}: {text}" if len(accounts) > 1 else text] if text else []
    if not accounts:  # an old pickle has none
        notes.append(f"{len(aside):,} of {len(outliers):,} rows were set aside.")
    if weightless:
        notes.append(f"{weightless:,} rows were left out for a weight of zero.")
    more = ", ... (see suspects_)" if len(aside) > _MAX_ROWS else ""
    return [*notes, f"Positions: {', '.join(map(str, aside[:_MAX_ROWS]))}{more}."]


def _cells(value: float, error: float) -> list[str]:
    """With four digits, or as many as tell the ends of the interval from the value."""
    digits = 4
    if 0 < error < abs(value) < math.inf:
        digits = min(max(digits, math.ceil(math.log10(abs(value) / error)) + 2), 15)
    numbers = value, error, value - _Z * error, value + _Z * error
    places = digits, 4, digits, digits
    return ["" if np.isnan(number) else f"{number:.{n}g}" for number, n in zip(numbers, places)]


def _tags(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _printable(text: str) -> str:
    """A name may hold a line break, or a terminal's control codes."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
