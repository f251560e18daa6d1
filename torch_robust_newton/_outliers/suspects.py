"""What users are told of their rows: an account in words, and a table of suspects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._problem.base import Point

Suspects = dict[str, np.ndarray]
# From the least suspect to the most. Each adds its position to a row's score.
REASONS = "", "target", "features", "cell", "missing"
# A message names no greater factor than this.
_HUGE = 999


class Account(NamedTuple):
    """How many rows were set aside and why, on all ranks.

    Attributes:
        rows: How many were judged.
        column: The feature that is most often at fault.
        shift: A plain fit's loss on the kept rows, over that of the detector's own fit.
        missing: How many more were left out for a NaN, infinite or enormous cell or loss.
        unused_rate: A noise rate that would fit the labels better, and was not allowed for.
    """

    rows: int
    by_target: int
    by_features: int = 0
    column: int | None = None
    shift: float | None = None
    warning: str = ""
    missing: int = 0
    unused_rate: float | None = None

    @classmethod
    def of(
        cls, weights: Tensor, is_near: Tensor, columns: Tensor | None, point: Point
    ) -> "Account":
        """The rows that are not near have their `columns` at fault."""
        total, judged = point.rows.sum, point.family.judged
        is_aside = judged & (weights < 0.5)
        flags = torch.stack([judged, is_aside & is_near, is_aside & ~is_near])
        account = cls(*total(flags.sum(dim=1)).tolist())
        if columns is None or not account.by_features:
            return account
        counts = total(columns[flags[2]].bincount(minlength=len(point.theta)))
        return account._replace(column=int(counts.argmax()))

    def advice(self) -> str:
        if self.unused_rate is None:
            return ""
        return (
            f"The labels would fit better if {self.unused_rate:.1%} of them were wrong, but "
            "classes that overlap, or a model that is a little off, can look the same. If you know "
            'that some are wrong, pass noise_rate="estimate", or their share.'
        )

    def describe(self, names: Sequence[str] | None = None) -> str:
        """Nothing if every row was kept. `names` are those of the features."""
        judged, total = self.by_target + self.by_features, self.rows + self.missing
        if not judged + self.missing:
            return ""
        column = f"column {self.column}"
        if names is not None and self.column is not None:
            column = names[self.column]
        causes = {
            "for their target": self.by_target,
            f"for their features (most often {column})": self.by_features,
            "as missing": self.missing,
        }
        parts = ", ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
        text = f"{judged + self.missing:,} of {total:,} rows were set aside: {parts}."
        if not judged or self.shift is None or self.shift == 1:
            return text
        factor = f"{self.shift:.3g}" if self.shift < _HUGE else "over a thousand"
        return f"{text} On the other rows, a plain fit would have {factor} times the loss."


def suspects_of(weights: np.ndarray, judged: np.ndarray, findings: dict[str, Tensor]) -> Suspects:
    """The table in the order of the rows, of which the `judged` ones have `findings`.

    Those are a `misfit` of at least 0, the `expected` output or label, and for a row that fails by
    its features, whether it `is_leverage_point`, and the `column` and `value` at fault.
    """

    def for_all(name: str, blank: float) -> np.ndarray:
        if findings.get(name) is None:
            return np.full(len(weights), blank)
        found = findings[name].detach().cpu()
        whole = np.full(len(weights), blank if found.is_floating_point() else -1)
        whole[judged] = found.double().numpy()
        return whole

    column, is_aside = for_all("column", -1), weights < 0.5
    has_cell, is_leverage_point = is_aside & (column >= 0), for_all("is_leverage_point", 0) > 0
    grade = np.select([~judged, ~is_aside, is_leverage_point, has_cell], [4, 0, 2, 3], 1)
    misfit = np.nan_to_num(for_all("misfit", 0.0)).clip(0, 1 / torch.finfo().eps)
    return {
        "row": np.arange(len(weights)),
        "score": grade + misfit / (1 + misfit),
        "weight": weights,
        "reason": np.array(REASONS)[grade],
        "column": np.where(has_cell, column, np.array(None)),
        "value": np.where(has_cell, for_all("value", np.nan), np.nan),
        "expected": for_all("expected", np.nan),
    }


def ranked(**table: np.ndarray) -> Suspects:
    """With the highest score first."""
    order = np.argsort(-table["score"], kind="stable")
    return {name: values[order] for name, values in table.items()}
