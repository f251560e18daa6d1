"""What a robust loss adds to a training step, in time and in memory, with 30% wrong labels.

The variants take turns, so that a busy machine slows them alike. Each time is a median over the
turns. Memory is the peak that one step allocates, as torch's profiler or CUDA's allocator counts.
"""

import argparse
import itertools
import statistics
import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_robust_newton import RobustAdamW
from torch_robust_newton.nn import RobustCrossEntropyLoss

VARIANTS = "torch's loss", "loss module", "with index=", "RobustAdamW"
WORDS = 50_000


def cnn(side: int, channels: int) -> tuple[nn.Module, Tensor, Tensor]:
    layers: list[nn.Module] = []
    for before, after in (1, channels), (channels, 2 * channels):
        layers += [nn.Conv2d(before, after, 3, padding=1), nn.BatchNorm2d(after)]
        layers += [nn.ReLU(), nn.MaxPool2d(2)]
    head = (
        nn.Flatten(),
        nn.Linear(2 * channels * (side // 4) ** 2, 64),
        nn.ReLU(),
        nn.Linear(64, 10),
    )
    labels = torch.randint(10, (128,))
    images = torch.randn(10, 1, side, side)[labels] + torch.randn(128, 1, side, side)
    return nn.Sequential(*layers, *head), images, labels


def language_model() -> tuple[nn.Module, Tensor, Tensor]:
    block = nn.TransformerEncoderLayer(64, 4, 256, batch_first=True)
    model = nn.Sequential(nn.Embedding(WORDS, 64), block, nn.Flatten(0, 1), nn.Linear(64, WORDS))
    tokens = torch.randint(WORDS, (8, 64))
    return model, tokens, tokens.roll(-1, 1).flatten()


# Each model, and the number of steps in one turn.
MODELS = {
    "CNN, 28 × 28, 32 and 64 channels": (lambda: cnn(28, 32), 4),
    "CNN, 14 × 14, 4 and 8 channels": (lambda: cnn(14, 4), 48),
    "language model, 50,000 words": (language_model, 1),
}


def stepper(make: Callable, variant: str, device: str) -> Callable[[], None]:
    torch.manual_seed(0)
    model, inputs, truth = (part.to(device) for part in make())
    optimizer = (RobustAdamW if variant == "RobustAdamW" else torch.optim.AdamW)(model.parameters())
    criterion = nn.CrossEntropyLoss() if variant == "torch's loss" else RobustCrossEntropyLoss()
    rows = torch.arange(len(inputs)).repeat_interleave(len(truth) // len(inputs))
    index = {"index": rows} if variant == "with index=" else {}

    def step() -> None:
        labels = truth.where(torch.rand(len(truth), device=device) > 0.3, truth.roll(1))
        if isinstance(optimizer, RobustAdamW):
            optimizer.step(lambda: F.cross_entropy(model(inputs), labels, reduction="none"))
            return
        optimizer.zero_grad()
        criterion(model(inputs), labels, **index).backward()
        optimizer.step()

    return step


def seconds(step: Callable[[], None], count: int, device: str) -> float:
    began = time.perf_counter()
    for _ in range(count):
        step()
    torch.get_device_module(device).synchronize()
    return (time.perf_counter() - began) / count


def peak_bytes(step: Callable[[], None], device: str) -> int:
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        step()
        return torch.cuda.max_memory_allocated() - before
    with torch.profiler.profile(profile_memory=True) as profile:
        step()
    events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    return max(itertools.accumulate(e.nbytes() for e in events if e.name() == "[memory]"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    torch.set_num_threads(1)
    print("| time; memory |", " | ".join(VARIANTS), "|\n|" + " --- |" * (len(VARIANTS) + 1))
    for name, (make, count) in MODELS.items():
        steps = [stepper(make, variant, device) for variant in VARIANTS]
        turns = [[seconds(step, count, device) for step in steps] for _ in range(12)][1:]
        peaks = [peak_bytes(step, device) for step in steps]
        cells = [f"{1000 * statistics.median(t[0] for t in turns):.0f} ms; {peaks[0] / 1e6:.0f} MB"]
        for place in range(1, len(VARIANTS)):
            ratio = statistics.median(turn[place] / turn[0] for turn in turns)
            cells.append(f"× {ratio:.2f}; × {peaks[place] / peaks[0]:.2f}")
        print("|", name, "|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
