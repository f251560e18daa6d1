"""Sorts documents by their words, with an L1 penalty, when a tenth of the labels are wrong."""

import argparse

import torch
import torch.nn.functional as F

from torch_robust_newton import Report, RobustNewtonCG
from torch_robust_newton.estimators import Mean

WORDS, TELLING, LENGTH = 3000, 20, 30


def documents(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Sparse counts of words that follow Zipf's law. Only a few common ones bear on the label."""
    words = torch.multinomial(1 / torch.arange(10.0, WORDS + 10), count * LENGTH, replacement=True)
    cells = torch.stack([torch.arange(count).repeat(LENGTH), words])
    X = torch.sparse_coo_tensor(
        cells, torch.ones(len(words)), (count, WORDS), check_invariants=True
    )
    effects = F.pad(torch.tensor([3.0, -3.0]).repeat(TELLING // 2), (0, WORDS - TELLING))
    return X.coalesce(), torch.sigmoid(X @ effects).bernoulli()


def fit(X: torch.Tensor, y: torch.Tensor, estimator: Mean | None) -> tuple[torch.nn.Linear, Report]:
    model = torch.nn.Linear(WORDS, 1, device=X.device)
    groups = [{"params": [model.weight], "l1": 1e-3}, {"params": [model.bias]}]

    def closure() -> torch.Tensor:
        return F.binary_cross_entropy_with_logits(model(X)[:, 0], y, reduction="none")

    return model, RobustNewtonCG(groups, estimator=estimator).minimize(closure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device

    torch.manual_seed(0)
    X, labels, test_X, test_y = (t.to(device) for t in (*documents(8000), *documents(8000)))
    bad = torch.arange(len(labels), device=device) % 10 == 0
    y = torch.where(bad, 1 - labels, labels)

    fits = {
        "plain fit": fit(X, y, Mean()),
        "robust fit": fit(X, y, None),
        "fit to the true labels": fit(X, labels, Mean()),
    }
    for name, (model, _) in fits.items():
        loss = F.binary_cross_entropy_with_logits(model(test_X)[:, 0], test_y)
        print(f"{name:23} test loss {loss:.3f}, with {model.weight.count_nonzero()} words")
    found = fits["robust fit"][1].weights < 0.5
    print(f"found {found[bad].sum()} of {bad.sum()} wrong labels, and {found[~bad].sum()} others")


if __name__ == "__main__":
    main()
