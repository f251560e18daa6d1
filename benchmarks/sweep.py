"""Every feature through its interface, beside the peer that a user would otherwise pick.

Each is timed on a small table and a usual one, and then with ten times the rows, the columns and
the classes. A twentieth of the targets are wrong. Prints a Markdown table.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import statsmodels.api as sm
import torch
import torch.distributed as dist
import torch.nn.functional as F
from scipy import optimize, sparse
from sklearn import linear_model
from sklearn.preprocessing import RobustScaler
from threadpoolctl import threadpool_limits

from torch_robust_newton import RobustAdamW, RobustGradientDescent, RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import MinskerMean
from torch_robust_newton.nn import RobustCrossEntropyLoss
from torch_robust_newton.sklearn import CellScreen, RobustNewtonClassifier, RobustNewtonRegressor

Run = Callable[[], object]
SIZES = {
    "small": (300, 6, 3),
    "usual": (7000, 12, 3),
    "rows × 10": (70_000, 12, 3),
    "columns × 10": (7000, 120, 3),
    "classes × 10": (7000, 12, 30),
}
BATCHES = 40


@dataclass
class Table:
    rows: int
    columns: int
    classes: int

    def __post_init__(self) -> None:
        rng, bad = np.random.default_rng(0), slice(self.rows // 20)
        self.X = rng.normal(size=(self.rows, self.columns)) + rng.normal(size=(self.rows, 1)) / 2
        logits = self.X[:, :6] @ rng.normal(size=(6, self.classes))
        self.y = logits[:, 0] + rng.normal(size=self.rows)
        self.counts = rng.poisson(np.exp(1 + logits[:, 0] / 5))
        self.labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
        self.y[bad] += 30
        self.counts[bad] += 100
        self.labels[bad] = rng.permutation(self.labels[bad])
        self.is_first = self.labels == 0

    @cached_property
    def words(self) -> sparse.csr_array:
        """As many entries in a row as `X` has, among a hundred times the columns."""
        places = np.random.default_rng(0).integers(100, size=self.X.shape) + 100 * np.arange(
            self.columns
        )
        starts = np.arange(self.rows + 1) * self.columns
        return sparse.csr_array(
            (self.X.ravel(), places.ravel().astype(np.int32), starts.astype(np.int32))
        )


def squared(model: torch.nn.Module, X: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    return (model(X)[:, 0] - y) ** 2


def entropy(model: torch.nn.Module, X: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    return F.cross_entropy(model(X), y, reduction="none")


def regression(X: np.ndarray, y: np.ndarray, **options: object) -> tuple[RobustNewton, Run]:
    model, data = torch.nn.Linear(X.shape[1], 1).double(), (torch.tensor(X), torch.tensor(y))
    optimizer = RobustNewton(model.parameters(), **options)
    optimizer.minimize(partial(squared, model), data=data)
    return optimizer, partial(optimizer.standard_errors, partial(squared, model), data=data)


def softmax(t: Table, kind: type) -> None:
    model = torch.nn.Linear(t.columns, t.classes).double()
    data = torch.from_numpy(t.X), torch.from_numpy(t.labels)
    kind(model.parameters(), weight_decay=1 / t.rows).minimize(partial(entropy, model), data=data)


def epoch(t: Table, kind: type, criterion: type | None = None, hidden: int = 0) -> None:
    layers = [torch.nn.Linear(t.columns, hidden), torch.nn.ReLU()] if hidden else []
    model = torch.nn.Sequential(*layers, torch.nn.Linear(hidden or t.columns, t.classes))
    optimizer, loss = kind(model.parameters(), lr=0.05), criterion and criterion()
    X, labels = torch.from_numpy(t.X).float(), torch.from_numpy(t.labels)
    for batch in zip(X.chunk(BATCHES), labels.chunk(BATCHES)):
        if loss is None:
            optimizer.step(partial(entropy, model, *batch))
        else:
            optimizer.zero_grad()
            loss(model(batch[0]), batch[1]).backward()
            optimizer.step()


def curve(t: Table) -> tuple[Run, Run]:
    x = np.linspace(0, 4, t.rows)
    y = 90 / (1 + np.exp(3 - 2 * x)) + t.y - t.y.mean()

    def ours() -> None:
        b, xs, ys = torch.tensor([60.0, 2, 1]).double(), torch.tensor(x), torch.tensor(y)
        RobustNewton([b.requires_grad_()]).minimize(
            lambda: (b[0] * (b[2] * xs - b[1]).sigmoid() - ys) ** 2
        )

    def residuals(b: np.ndarray) -> np.ndarray:
        return b[0] / (1 + np.exp(b[1] - b[2] * x)) - y

    return ours, lambda: optimize.least_squares(residuals, [60, 2, 1], loss="soft_l1")


def likelihood(t: Table) -> tuple[Run, Run]:
    X = sm.add_constant(t.X)

    def ours() -> None:
        b = torch.zeros(t.columns + 2, dtype=torch.float64, requires_grad=True)
        features, counts = torch.tensor(X), torch.tensor(t.counts)
        law = torch.distributions.NegativeBinomial
        RobustNewton([b]).minimize(
            lambda: -law(b[-1].exp(), logits=features @ b[:-1] - b[-1]).log_prob(counts)
        )

    return ours, lambda: sm.NegativeBinomial(t.counts, X).fit(disp=0, maxiter=200)


def errors(t: Table) -> tuple[Run, Run]:
    X = sm.add_constant(t.X)
    return regression(t.X, t.y)[1], lambda: sm.OLS(t.y, X).fit(cov_type="HC0").bse


def predictions(t: Table) -> tuple[Run, Run]:
    models = RobustNewtonClassifier(alpha=1 / t.rows), linear_model.LogisticRegression()
    ours, peer = (partial(model.fit(t.X, t.labels).predict_proba, t.X) for model in models)
    return ours, peer


def suspects(t: Table) -> tuple[Run, Run]:
    ours, peer = (model.fit(t.X, t.y) for model in (RobustNewtonRegressor(), linear_model.Ridge()))
    return partial(ours.find_suspects, t.X, t.y), lambda: np.abs(peer.predict(t.X) - t.y).argsort()


def matrices(t: Table) -> tuple[Run, Run]:
    rows = torch.from_numpy(t.X[: t.rows // 10, :40])
    squares = rows[:, :, None] * rows[:, None]

    def textbook() -> torch.Tensor:
        values, axes = torch.linalg.eigh(squares - squares.mean(dim=0))
        shrunk = values.sign() * (values.abs() + values.square() / 2).log1p()
        return (axes * shrunk[:, None] @ axes.mT).mean(dim=0)

    return partial(MinskerMean(), squares), textbook


def fits(ours: object, peer: object, X: object, y: object) -> tuple[Run, Run]:
    return partial(ours.fit, X, y), partial(peer.fit, X, y)


def cases() -> dict[tuple[str, str, bool], Callable[[Table], tuple[Run, Run]]]:
    """By the feature, its peer, and whether the number of classes matters to it."""
    Classifier, Regressor = RobustNewtonClassifier, RobustNewtonRegressor
    Logistic, Huber = linear_model.LogisticRegression, linear_model.HuberRegressor
    poisson = linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky")
    torchs = torch.nn.CrossEntropyLoss
    return {
        ("linear, by a closure", "HuberRegressor", False): lambda t: (
            partial(regression, t.X, t.y),
            partial(Huber().fit, t.X, t.y),
        ),
        ("in ten chunks", "our fit in one", False): lambda t: (
            partial(regression, t.X, t.y, chunk_size=t.rows // 10),
            partial(regression, t.X, t.y),
        ),
        ("standard errors", "statsmodels' HC0", False): errors,
        ("the regressor", "HuberRegressor", False): lambda t: fits(Regressor(), Huber(), t.X, t.y),
        ("with L1", "Lasso", False): lambda t: fits(
            Regressor(alpha=0.05, l1_ratio=1), linear_model.Lasso(0.05), t.X, t.y
        ),
        ("on counts", "PoissonRegressor", False): lambda t: fits(
            Regressor(loss="poisson"), poisson, t.X, t.counts
        ),
        ("on sparse features", "Ridge", False): lambda t: fits(
            Regressor(alpha=1 / t.rows), linear_model.Ridge(), t.words, t.y
        ),
        ("`find_suspects`", "sorted residuals", False): suspects,
        ("the classifier", "LogisticRegression", True): lambda t: fits(
            Classifier(alpha=1 / t.rows), Logistic(), t.X, t.labels
        ),
        ('with `alpha="auto"`', "LogisticRegressionCV", True): lambda t: fits(
            Classifier(), linear_model.LogisticRegressionCV(), t.X, t.labels
        ),
        ("with L1, two classes", "liblinear", False): lambda t: fits(
            Classifier(alpha=5 / t.rows, l1_ratio=1),
            Logistic(C=0.2, l1_ratio=1, solver="liblinear"),
            t.X,
            t.is_first,
        ),
        ("on sparse features, two classes", "LogisticRegression", False): lambda t: fits(
            Classifier(alpha=1 / t.rows), Logistic(), t.words, t.is_first
        ),
        ("`predict_proba`", "LogisticRegression", True): predictions,
        ("`CellScreen`", "RobustScaler", False): lambda t: (
            partial(CellScreen().fit_transform, t.X),
            partial(RobustScaler().fit_transform, t.X),
        ),
        ("softmax, by a closure", "LogisticRegression", True): lambda t: (
            partial(softmax, t, RobustNewton),
            partial(Logistic().fit, t.X, t.labels),
        ),
        ("the same by CG", "LogisticRegression", True): lambda t: (
            partial(softmax, t, RobustNewtonCG),
            partial(Logistic().fit, t.X, t.labels),
        ),
        ("a curve", "SciPy's soft_l1", False): curve,
        ("a negative binomial", "statsmodels", False): likelihood,
        ("Newton, 40 batches", "Adam", True): lambda t: (
            partial(epoch, t, RobustNewton),
            partial(epoch, t, torch.optim.Adam, torchs),
        ),
        ("gradient descent, 40 batches", "SGD", True): lambda t: (
            partial(epoch, t, RobustGradientDescent),
            partial(epoch, t, torch.optim.SGD, torchs),
        ),
        ("`RobustAdamW`, 512 units", "AdamW", True): lambda t: (
            partial(epoch, t, RobustAdamW, None, 512),
            partial(epoch, t, torch.optim.AdamW, torchs, 512),
        ),
        ("a loss module, 512 units", "torch's loss", True): lambda t: (
            partial(epoch, t, torch.optim.AdamW, RobustCrossEntropyLoss, 512),
            partial(epoch, t, torch.optim.AdamW, torchs, 512),
        ),
        ("`MinskerMean`, a tenth of the rows", "the textbook's", False): matrices,
    }


def seconds(run: Run) -> float:
    """The least of three runs, or of one if that is slow."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 1:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def cell(ours: float, peer: float) -> str:
    numbers = (f"{value:,.{int(value < 10)}f}" for value in (1000 * ours, ours / peer))
    return ";×".join(numbers)


def time_shard(rank: int, path: str, results: object) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{path}", rank=rank, world_size=2)
    for name in list(SIZES)[:-1]:
        t, times = Table(*SIZES[name]), []
        for _ in range(3):
            start = time.perf_counter()
            regression(t.X[rank::2], t.y[rank::2], process_group=dist.group.WORLD)
            times.append(time.perf_counter() - start)
        if rank == 0:
            results.put(cell(min(times), seconds(partial(regression, t.X, t.y))))
    dist.barrier()
    dist.destroy_process_group()


def shards() -> list[str]:
    results = torch.multiprocessing.get_context("spawn").SimpleQueue()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(time_shard, (f"{folder}/store", results), nprocs=2)
    return [results.get() for _ in list(SIZES)[:-1]]


def importing() -> list[str]:
    runs = ([sys.executable, "-c", f"import {name}"] for name in ("torch_robust_newton", "torch"))
    return [cell(*(seconds(partial(subprocess.check_call, command)) for command in runs))]


def show(*cells: str) -> None:
    print(f"| {' | '.join([*cells, *'–' * (2 + len(SIZES) - len(cells))])} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="time the features whose names hold this text")
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    threadpool_limits(1)
    tables = [Table(*size) for size in SIZES.values()]
    show("ms; over the peer's", "peer", *SIZES)
    show(*["---"] * (2 + len(SIZES)))
    for (name, peer, has_classes), case in cases().items():
        if only in name:
            chosen = tables if has_classes else tables[:-1]
            show(name, peer, *(cell(*map(seconds, case(table))) for table in chosen))
    for name, peer, measure in (
        ("two shards", "one process", shards),
        ("import", "torch's", importing),
    ):
        if only in name:
            show(name, peer, *measure())


if __name__ == "__main__":
    main()
