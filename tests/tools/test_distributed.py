"""Two real processes give the fit of one."""

import os
import subprocess
import sys

import pytest
import sharded
import torch
from sharded import LOOPBACK
from support import ROOT, assert_close


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder, root = tmp_path_factory.mktemp("ranks"), ROOT
    environment = os.environ | {"PYTHONPATH": str(root), "GLOO_SOCKET_IFNAME": LOOPBACK}
    commands = [[sys.executable, sharded.__file__, str(rank), folder] for rank in range(2)]
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [process.wait(timeout=240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("name", sharded.FITS)
@pytest.mark.filterwarnings("ignore:The rows that were set aside could be a real group")
def test_the_fit_is_that_of_one_process_and_the_same_on_all_ranks(ranks, name):
    first, second, alone = ranks[0][name], ranks[1][name], sharded.fit(None, **sharded.FITS[name])
    assert torch.equal(first["theta"], second["theta"])
    assert all(first[key] == second[key] for key in ("history", "reason", "invalid_rows"))
    assert first["invalid_rows"] == alone["invalid_rows"]
    assert_close(first["theta"], alone["theta"], 1e-6)
    if alone["weights"] is not None:
        assert_close(torch.cat([first["weights"], second["weights"]]), alone["weights"], 1e-6)
    if "errors" in alone:
        assert_close(second["errors"].nan_to_num(-1), alone["errors"].nan_to_num(-1), 1e-6)


def test_a_closure_that_raises_on_one_rank_raises_on_all_and_changes_nothing(ranks):
    healthy, failing = (results["failures"] for results in ranks)
    assert len(healthy) == len(failing) > 10
    assert all("another rank" in message and stayed for message, stayed in healthy)
    assert all(outcome == ("from the closure", True) for outcome in failing)


def test_what_cannot_be_sharded_is_refused_with_the_reason(ranks):
    for results, cause in zip(ranks, ("another rank", "requires_grad_")):
        wrapped, agnostic, empty, unlike, frozen = results["refusals"]
        assert "model.module" in wrapped
        assert "needs every row" in agnostic
        assert "batch is empty" in empty
        assert "Build them alike" in unlike
        assert cause in frozen


@pytest.mark.parametrize("estimator", sharded.ESTIMATORS)
def test_traffic_does_not_grow_with_the_rows(ranks, estimator):
    few, many = ranks[0]["traffic"][estimator]
    assert 0 < many < 1.02 * few


def test_adamw_and_a_loss_module_under_distributed_data_parallel(ranks):
    for first, second in zip(*(results["data parallel"] for results in ranks)):
        assert torch.equal(first, second)
        assert_close(first, [1.0, 2.0, 3.0, 0.5], 0.03)


def test_an_optimizer_lets_its_group_be_destroyed_whose_threads_could_abort_the_exit():
    code = """
import weakref, torch, torch.distributed as dist
from torch_robust_newton import RobustNewton
dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
X, w, group = torch.randn(50, 2), torch.zeros(2, requires_grad=True), weakref.ref(dist.group.WORLD)
optimizer = RobustNewton([w], process_group=group())
optimizer.minimize(lambda: (X @ w - X[:, 0] - X[:, 1].sin()) ** 2)
dist.destroy_process_group()
assert group() is None
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": LOOPBACK}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0
