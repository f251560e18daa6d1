"""What the judge makes of each row, and the table of suspects that users get from that."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._tools.ranks import Pool
from .sample import Fit
from .suspects import REASONS, Suspects, ranked


class Findings(NamedTuple):
    """One value for each row that was judged. A report keeps them as a dict.

    Attributes:
        misfit: At least 0, and the larger, the less the target goes with the model's prediction.
        expected: That prediction, as the model's output, or the likeliest label.
        is_leverage_point: Whether the row is set aside for its features as a whole.
        column: That of its bad cell, or in which a leverage point lies farthest out, or else -1.
        value: That cell.
    """

    misfit: Tensor
    expected: Tensor
    is_leverage_point: Tensor | None = None
    column: Tensor | None = None
    value: Tensor | None = None

    def with_labels_of(self, fit: Fit, pool: Pool) -> "Findings":
        """With the rows of the `pool` as this `fit` to their labels sees them."""
        is_pooled = pool.scatter(torch.ones_like(fit.deviance)) > 0
        misfit = pool.scatter(fit.deviance).where(is_pooled, self.misfit)
        expected = pool.scatter(fit.outputs.argmax(dim=1)).where(is_pooled, self.expected)
        return self._replace(misfit=misfit, expected=expected)


def suspects_of(weights: np.ndarray, judged: np.ndarray, findings: Findings) -> Suspects:
    """The `findings` are of the `judged` rows among all, which have these `weights`."""

    def for_all(values: Tensor | None, blank: float) -> np.ndarray:
        if values is None:
            return np.full(len(weights), blank)
        on_host = values.detach().cpu()
        found = (on_host.double() if on_host.is_floating_point() else on_host).numpy()
        is_label = found.dtype.kind == "i" and np.isnan(blank)
        whole = np.full(len(weights), -1 if is_label else blank).astype(found.dtype)
        whole[judged] = found
        return whole

    column, is_aside = for_all(findings.column, -1), weights < 0.5
    is_leverage_point = for_all(findings.is_leverage_point, 0) != 0
    has_cell = is_aside & (column >= 0)
    grade = np.select([~judged, ~is_aside, is_leverage_point, has_cell], [4, 0, 2, 3], 1)
    misfit = np.nan_to_num(for_all(findings.misfit, 0.0)).clip(0, 1 / torch.finfo().eps)
    return ranked(
        row=np.arange(len(weights)),
        score=grade + misfit / (1 + misfit),
        weight=weights,
        reason=np.array(REASONS)[grade],
        column=np.where(has_cell, column.astype(object), np.array(None)),
        value=np.where(has_cell, for_all(findings.value, np.nan), np.nan),
        expected=for_all(findings.expected, np.nan),
    )
