"""What a user may pass as `noise_rate`."""

from typing import Any

from ..._tools.checks import check_range

NoiseRate = str | float | tuple[float | str, ...] | list[float | str]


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
