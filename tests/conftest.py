import gc

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")
# The problems are small, and threads would only wait for each other.
torch.set_num_threads(1)
# Those that lean most on torch's internals, and one of each way in.
QUICK = (
    "test_adamw.py", "test_losses.py", "test_checkpoints.py::test_a_released", "test_process.py",
    "test_reading.py", "test_families.py", "test_suspects.py", "test_derivatives_match", "torchrun",
    "lets_its_group",
)  # fmt: skip


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def pytest_collection_modifyitems(items):
    for item in items:
        if any(part in item.nodeid for part in QUICK):
            item.add_marker("quick")


def pytest_collection_finish():
    gc.freeze()  # or every collection would walk through all that the libraries have imported
