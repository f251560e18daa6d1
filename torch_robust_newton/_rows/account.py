"""How many rows were set aside and why, for the report and for `summary()`."""

from collections.abc import Sequence
from dataclasses import dataclass

# A message names no greater factor than this.
_HUGE = 999


@dataclass(frozen=True)
class Account:
    """Counts over all ranks.

    Attributes:
        rows: How many were judged.
        column: The feature that is most often at fault.
        shift: A plain fit's loss on the kept rows, over that of the judge's own fit.
        missing: How many more were left out for a NaN, infinite or enormous cell or loss.
        unused_rate: A noise rate that would fit the labels better, and was not allowed for.
    """

    rows: int
    by_target: int
    by_features: int = 0
    column: int | None = None
    shift: float | None = None
    diagnostics: tuple[str, ...] = ()
    missing: int = 0
    unused_rate: float | None = None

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
