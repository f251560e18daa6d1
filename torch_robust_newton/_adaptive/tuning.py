"""What a search leaves behind: the numbers from which any batch's weights follow."""

import math
from dataclasses import dataclass, field
from typing import Any

# A scale that changes by less than this factor counts as settled.
STEADY = 1.1


@dataclass(frozen=True)
class Tuning:
    """Plain numbers, so that a checkpoint can hold them.

    Attributes:
        kind: The name of the kind of target that it was made for.
        scale: The excess loss of one unit of surprise, in a typical row.
        cutoff: The surprise at which a row's weight is halved.
        shape: How the scale varies between rows, as `noise.relative_scales` reads it. Empty if not.
        least: No row's scale is below this.
        level: The median excess that `scale` goes with. The scale follows it between searches.
        centre: With `whitening`, the `screen.Metric` that gives each row a distance.
        reach: Rows at a greater distance are far from all that were fitted.
        radius: Rows at a greater distance are set aside as a group.
        fill: Rows with this target are set aside as a group.
        patience: How much say the rows beyond the cutoff still have, while the fit may be wrong.
        anchor: Under a penalty, the fit without it. A row that agrees with it keeps its weight.
        is_exact: Whether the rows that are kept fit up to rounding.
        has_rival: Whether another θ fits nearly half the rows as well.
        evidence: For a network's labels, the log-likelihood of each reading in `mislabelling.py`.
        confusion: How often each class that a network predicted came with each other label.
        lifts: What is added to the two scores of each class's labels, until it has been learned.
        dips: A network's residuals below the first and above the second are set aside as a group.
        knee: Beyond this excess, a row pulls on a network as under an L1 loss.
        recent: A few numbers on each row of a network's last small batches, the latest first.
        checksum: That of the losses where a network's step ended.
        record: The least loss that a network has had on these rows.
        calm: How many of a network's steps in a row have gained nothing that matters.
        is_toss_up: Whether another choice of the bad rows is as likely, and gives another fit.
    """

    kind: str
    scale: float
    cutoff: float
    shape: list[list[float]] = field(default_factory=list)
    least: float = 0.0
    level: float = 0.0
    centre: list[float] = field(default_factory=list)
    whitening: list[Any] = field(default_factory=list)
    reach: float = math.inf
    radius: float = math.inf
    fill: float = math.inf
    patience: float = 0.0
    is_exact: bool = False
    has_rival: bool = False
    anchor: list[float] = field(default_factory=list)
    evidence: list[list[float]] = field(default_factory=list)
    confusion: list[list[float]] = field(default_factory=list)
    lifts: list[list[float]] = field(default_factory=list)
    dips: list[float] = field(default_factory=list)
    knee: float = math.inf
    recent: list[list[float]] = field(default_factory=list)
    checksum: float = math.inf
    record: float = math.inf
    calm: int = 0
    is_toss_up: bool = False

    def is_near(self, other: "Tuning | None") -> bool:
        """Whether the two read the noise alike, and cut it at about the same excess."""
        if other is None or bool(self.shape) != bool(other.shape):
            return False
        return 1 / STEADY < self.scale * self.cutoff / (other.scale * other.cutoff) < STEADY

    @classmethod
    def from_format_1(cls, saved: dict[str, Any]) -> "Tuning":
        """It named no kind, so the next step searches, and finds the groups again."""
        names = ("scale", "cutoff", "radius", "fill", "patience", "is_exact", "has_rival")
        return cls("", **{name: saved[name] for name in names})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "kind" in state else vars(self.from_format_1(state)))
