"""The likelihood of a label that may be wrong, and what a user may pass as its `noise_rate`.

The model predicts a row's true class. With some probability, that class's *noise rate*, the row
gets another label. So the loss of a label levels off, however sure the model is of another class.
This is the forward correction of Patrini et al., "Making deep neural networks robust to label
noise", 2017.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._tools.checks import check_range
from ..._tools.statistics import constant

NoiseRate = str | float | tuple[float | str, ...] | list[float | str]
# Where the search for a rate starts.
FIRST_RATE = 0.05


def check_noise_rate(given: NoiseRate, classes: int | None = None) -> None:
    """Its limit depends on the number of `classes`, if that is known yet."""
    if isinstance(given, str) and given in ("auto", "estimate"):
        return
    entries: list[Any] = list(given) if isinstance(given, tuple | list) else [given]
    known = [entry for entry in entries if not is_estimated(entry)]
    for entry in known:
        check_range('noise_rate, if not "auto", "estimate" or a tuple,', entry, 0, 1)
    if is_per_class(given):
        if len(entries) < 2 or classes not in (None, len(entries)):
            raise ValueError(
                f"noise_rate must have an entry for each of the {classes or 'two or more'} "
                f"classes, but it is {given!r}."
            )
        classes = len(entries)
    if classes is None or not known:
        return
    # One of two classes may lose most of its labels, if the other keeps enough of its own.
    worst = sum(known) / 2 if classes == 2 and is_per_class(given) else max(known)
    if worst >= 1 - 1 / classes:
        raise ValueError(
            f"With noise_rate={given!r}, the labels of {classes} classes would say nothing. Pass "
            f"the share of wrong labels, which must be under {1 - 1 / classes:.3g}."
        )


def is_per_class(given: object) -> bool:
    return isinstance(given, tuple | list)


def is_estimated(entry: object) -> bool:
    return isinstance(entry, str) and entry == "estimate"


def no_labels_error(given: NoiseRate) -> ValueError:
    return ValueError(
        f"noise_rate={given!r} is the share of wrong class labels, but this loss has none, or has "
        "parameters of its own. Leave it out, or use a plain cross-entropy."
    )


@dataclass(frozen=True)
class Noise:
    """How labels go wrong. Logits have shape (n, classes), also where there are two.

    Attributes:
        rates: For each true class, the share of its rows with a wrong label.
        fitted: A row for each rate that is estimated, with 1 for the classes that have it.
        confusions: For each true class, the share of its wrong labels that goes to each other.
            None if all get the same.
        class_weights: What the losses of each label are multiplied by, if that differs. The
            likelihood undoes that.
        trust: For each label, the share of its loss that stays the plain one.
        is_frozen: Whether the final fit is to the user's own loss, under the `weights` at a
            detector's θ. If not, it is their fixed point, and stands for the likelihood.
    """

    rates: Tensor
    fitted: Tensor
    confusions: Tensor | None = None
    class_weights: Tensor | None = None
    trust: Tensor | None = None
    is_frozen: bool = False

    @classmethod
    def of(cls, given: NoiseRate, classes: int, like: Tensor) -> "Noise":
        if not isinstance(given, tuple | list):
            is_open = isinstance(given, str)
            rates = like.new_full((classes,), FIRST_RATE if is_open else float(given))
            return cls(rates, like.new_ones(int(is_open), classes))
        rates = constant(tuple(FIRST_RATE if is_estimated(e) else float(e) for e in given), like)
        units = like.new_ones(classes).diag().split(1)
        fitted = [unit for unit, entry in zip(units, given) if is_estimated(entry)]
        return cls(rates, torch.cat([like.new_zeros(0, classes), *fitted]))

    def moved(self, changes: Tensor) -> "Noise":
        """With these `changes` to the rates that are fitted."""
        return replace(self, rates=self.rates + changes @ self.fitted)

    @property
    def contrast(self) -> Tensor:
        """The share of a change in a class's probability that shows in its label's."""
        return 1 - self.rates.sum() / (len(self.rates) - 1)

    def transitions(self, labels: Tensor) -> Tensor:
        """The chance of each label under each true class, along a new last dimension."""
        classes = len(self.rates)
        shares = 1 / (classes - 1) if self.confusions is None else self.confusions.T[labels]
        chances = (self.rates * shares).expand(*labels.shape, classes)
        return chances.scatter(-1, labels[..., None], (1 - self.rates)[labels, None])

    def chances(self, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The chance of each label if it is the true class, and if it is not."""
        others = logits.scatter(-1, labels[..., None], -torch.inf).softmax(dim=-1)
        return 1 - self.rates[labels], (others * self.transitions(labels)).sum(dim=-1)

    def weights(self, logits: Tensor, labels: Tensor, losses: Tensor) -> tuple[Tensor, Tensor]:
        """The probability that each label is right, and a weight for its plain cross-entropy.

        Under those weights, these `losses` have the true classes' probabilities as their minimum.
        """
        (if_right, if_wrong), own = self.chances(logits, labels), (-losses).exp()
        ratios = own / torch.lerp(if_wrong, if_right, own)
        return (if_right * ratios).nan_to_num(1, 1), (self.contrast * ratios).nan_to_num(1, 1)

    def with_trust(self, weights: Tensor, labels: Tensor) -> Tensor:
        return weights if self.trust is None else weights + self.trust[labels] * (1 - weights)


def noisy_losses(losses: Tensor, if_right: Tensor, if_wrong: Tensor) -> Tensor:
    """Minus the logarithm of each label's chance, from the plain cross-entropies."""
    has_floor = if_wrong > 0  # without one, the chance would underflow
    chances = torch.lerp(if_wrong, if_right, (-losses).exp()).where(has_floor, if_right)
    return losses.where(~has_floor, 0) - chances.log()
