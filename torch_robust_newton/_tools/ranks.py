"""The one seam to torch.distributed. A single process is the trivial case."""

import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

if dist.is_available():
    # Any optimizer imports this when it is first made. After `init_process_group`, its default
    # arguments would hold the world group for ever; see `WeakGroup`.
    import torch.distributed.nn

# The rows that stand for all. They give a median to within 2% of a standard deviation.
SAMPLE_SIZE = 5000
# Whichever thread lets go of a collective last frees its tensors, and needs the GIL for that. If it
# is one of gloo's, it deadlocks with torch 2.6's `destroy_process_group`. So they are kept a while.
_latest_work: deque[Any] = deque(maxlen=8)


class RankFailure(RuntimeError):
    """Raised on the healthy ranks when another one fails."""


class WeakGroup:
    """A process group, or None, that `destroy_process_group` is free to destroy.

    A group that outlives that call keeps its threads. One of them may release its last tensor while
    Python is shutting down, which aborts the process.
    """

    def __init__(self, group: Any) -> None:
        self._reference = None if group is None else weakref.ref(group)

    def __call__(self) -> Any:
        if self._reference is None:
            return None
        if (group := self._reference()) is None:
            raise RuntimeError("The optimizer's process_group was destroyed. Make a new optimizer.")
        return group


class Ranks:
    """The processes that share a data set. All traffic is `all_reduce`, which every backend has."""

    def __init__(self, group: Any, device: torch.device) -> None:
        self._group, self.device = WeakGroup(group), device
        self.size = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)

    def sum(self, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        self._check_health()
        total = values.detach().clone(memory_format=torch.contiguous_format)
        self._all_reduce(total)
        return total

    def first(self, values: Tensor) -> Tensor:
        """The first rank's `values`."""
        return self.sum(values if self.rank == 0 else torch.zeros_like(values))

    def gather(self, numbers: Sequence[int]) -> list[list[int]]:
        """Every rank's `numbers`."""
        if self.size == 1:
            return [list(numbers)]
        table = torch.zeros(self.size, len(numbers), dtype=torch.int64, device=self.device)
        table[self.rank] = table.new_tensor(numbers)
        return self.sum(table).tolist()

    def any(self, flag: bool) -> bool:
        return any(row[0] for row in self.gather([flag]))

    def agree(self, claims: Sequence[Sequence[int]], length: int = 1) -> list[int] | None:
        """The list that all `claims` on all ranks equal, if any. A rank may have no claims."""
        distinct = {tuple(claim) for claim in claims}
        table = self.gather([len(distinct), *next(iter(distinct), [0] * length)])
        distinct = {tuple(row) for row in table if row[0]}
        only = distinct.pop() if len(distinct) == 1 else (0,)
        return list(only[1:]) if only[0] == 1 else None

    @contextmanager
    def together(self) -> Iterator[None]:
        """Make an exception on one rank an exception on all.

        Each sum starts with a roll call of fixed size. A failed rank answers one more, which
        meets the others wherever they are, so nobody waits for a sum that will not come.
        """
        try:
            yield
        except RankFailure:
            raise
        except BaseException:
            self._roll_call(failed=True)
            raise
        self._check_health()

    def _all_reduce(self, values: Tensor) -> None:
        work = dist.all_reduce(values, group=self._group(), async_op=True)
        work.wait()
        _latest_work.append(work)

    def _check_health(self) -> None:
        if self._roll_call(failed=False):
            raise RankFailure(
                "The step failed on another rank, and was undone on all. That rank's exception "
                "names the cause."
            )

    def _roll_call(self, failed: bool) -> bool:
        if self.size == 1:
            return False
        failures = torch.tensor([int(failed)], device=self.device)
        self._all_reduce(failures)
        return bool(failures)


class Rows:
    """This rank's `count` rows, as a stretch of the `total` rows on all ranks.

    `weights` say how much each row counts, if the user has given any. The positive ones average
    1 over all ranks, each of which must make its `Rows` at the same time. Times `unit`, they are
    those that the user gave.
    """

    def __init__(
        self, count: int, ranks: Ranks, weights: Tensor | None = None, unit: float = 1.0
    ) -> None:
        counts = [row[0] for row in ranks.gather([count])]
        self.ranks, self.sum = ranks, ranks.sum
        self.count, self.total, self.offset = count, sum(counts), sum(counts[: ranks.rank])
        self.weights, self.unit, self.scale = weights, unit, 1.0
        if weights is not None:
            sums = self.sum(torch.stack([weights.sum(), (weights > 0).sum()]))
            self.weights = weights * (sums[1] / sums[0])
            self.unit *= float(sums[0] / sums[1])
        self._samples: dict[int, Pool] = {}

    def select(self, index: Tensor) -> "Rows":
        return Rows(len(index), self.ranks, None if self.weights is None else self.weights[index])

    def count_in(self, unit: float, like: Tensor) -> None:
        """Make the weights multiples of another batch's `unit`, so that the two can be compared."""
        self.scale = self.unit / unit
        if self.scale != 1:
            self.weights = self.weighted(torch.full_like(like, self.scale))

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weights is None else values * self.weights

    def tally(self, flags: Tensor) -> Tensor:
        """How many rows are flagged, on all ranks."""
        return self.sum(flags.sum())

    def any(self, flags: Tensor) -> bool:
        """Whether any rank has a flagged row."""
        return self.ranks.any(bool(flags.any()))

    def draw(self, size: int = SAMPLE_SIZE) -> "Pool":
        """One random row from each of `size` equal stretches, however the rows are sharded."""
        if size not in self._samples:
            self._samples[size] = Pool(self, self._drawn(size).to(self.ranks.device))
        return self._samples[size]

    def pool(self, values: Tensor) -> Tensor:
        """`values` at a sample of the rows on all ranks, for medians and other quantiles."""
        return self.draw().gather(values)

    def _drawn(self, size: int) -> Tensor:
        """On the CPU, so that a checkpoint's fingerprint holds on any device."""
        if self.total <= size:
            return torch.arange(self.count, device="cpu")
        edges = torch.arange(size + 1, device="cpu") * self.total // size
        generator = torch.Generator().manual_seed(0)
        draws = torch.randint(2**31, (size,), generator=generator, device="cpu")
        local = edges[:-1] + draws % edges.diff() - self.offset
        return local if self.count == self.total else local[(local >= 0) & (local < self.count)]


class Pool:
    """Some rows of every rank, side by side: `total` in all, and this rank's at `index`."""

    def __init__(self, rows: Rows, index: Tensor) -> None:
        self.count, self.index, self._chosen = rows.count, index, Rows(len(index), rows.ranks)
        self.total = self._chosen.total
        self._mine = slice(self._chosen.offset, self._chosen.offset + len(index))

    def gather(self, values: Tensor) -> Tensor:
        """From `values` for all of each rank's rows."""
        return self.join(values if len(self.index) == self.count else values[self.index])

    def join(self, mine: Tensor) -> Tensor:
        """From values for the rows at `index` alone."""
        if self._chosen.ranks.size == 1:
            return mine
        pooled = mine.new_zeros(self.total, *mine.shape[1:])
        pooled[self._mine] = mine
        return self._chosen.sum(pooled)

    def scatter(self, pooled: Tensor, others: Tensor | None = None) -> Tensor:
        """This rank's part of `pooled` values, with zeros or the `others` for its other rows."""
        local = pooled.new_zeros(self.count, *pooled.shape[1:]) if others is None else others
        return local.index_copy(0, self.index, pooled[self._mine])


def check_group(group: object) -> None:
    if not isinstance(group, dist.ProcessGroup):
        raise TypeError(
            "process_group must be a group that this rank belongs to, such as "
            f"torch.distributed.group.WORLD after init_process_group(), not {group!r}."
        )
