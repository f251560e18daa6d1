"""One fit to rows that are spread over processes. All the bad rows sit on the first.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import argparse
import os

import torch
import torch.distributed as dist
import torch.nn.functional as F

from torch_robust_newton import RobustNewton


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    device = torch.device(parser.parse_args().device)
    if device.type == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    rank = dist.get_rank()

    torch.manual_seed(rank)
    truth = torch.linspace(-1, 1, 10, device=device)
    X = torch.randn(10_000 * (rank + 1), 10, device=device)
    y = X @ truth + 0.1 * torch.randn(len(X), device=device)
    if rank == 0:
        y[:3000] += 10

    model = torch.nn.Linear(10, 1, device=device)
    optimizer = RobustNewton(model.parameters(), process_group=dist.group.WORLD)
    report = optimizer.minimize(lambda: F.mse_loss(model(X).squeeze(-1), y, reduction="none"))

    error, found = (model.weight[0] - truth).norm(), (report.weights < 0.5).sum()
    print(f"rank {rank}: error {error:.4f}, {found} of {len(y)} rows set aside\n", end="")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
