"""A softmax on Fashion-MNIST's pixels in mini-batches: one epoch of ours, beside ten of AdamW.

The images are Xiao, Rasul and Vollgraf's. Pass the folder of their gzipped IDX files. Prints a
Markdown table, with times on one thread.
"""

import argparse
import gzip
import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_robust_newton import RobustNewtonCG

ROWS, TEST_ROWS = 10_000, 2000


def read(path: Path, header: int) -> Tensor:
    return torch.tensor(np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header))


def ours(model: nn.Module, X: Tensor, y: Tensor, size: int) -> None:
    def losses(X: Tensor, y: Tensor) -> Tensor:
        return F.cross_entropy(model(X), y, reduction="none")

    optimizer = RobustNewtonCG(model.parameters())
    for rows in torch.randperm(ROWS).split(size):
        optimizer.step(losses, data=(X[rows], y[rows]))


def adamw(model: nn.Module, X: Tensor, y: Tensor, size: int) -> None:
    optimizer = torch.optim.AdamW(model.parameters())
    for _ in range(10):
        for rows in torch.randperm(ROWS).split(size):
            optimizer.zero_grad()
            F.cross_entropy(model(X[rows]), y[rows]).backward()
            optimizer.step()


def main(folder: Path) -> None:
    X = read(folder / "train-images-idx3-ubyte.gz", 16).view(-1, 784)[: ROWS + TEST_ROWS] / 255
    y = read(folder / "train-labels-idx1-ubyte.gz", 8)[: ROWS + TEST_ROWS].long()
    for fit in (ours, adamw):  # warms up
        fit(nn.Linear(784, 10), X, y, 1024)
    print("| test loss; seconds | ours, one epoch | AdamW, ten epochs |\n| --- | --- | --- |")
    for size in (32, 128, 1024):
        cells = []
        for fit in (ours, adamw):
            torch.manual_seed(0)
            model, began = nn.Linear(784, 10), time.perf_counter()
            fit(model, X, y, size)
            seconds = time.perf_counter() - began
            cells.append(f"{F.cross_entropy(model(X[ROWS:]), y[ROWS:]):.2f}; {seconds:.1f}")
        print(f"| batches of {size:,} |", " | ".join(cells), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    torch.set_num_threads(1)
    main(parser.parse_args().folder)
