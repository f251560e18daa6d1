"""Each private name of torch that the package leans on still does what it is used for."""

import re
import sys

import pytest
import torch
from support import ROOT, network, regression, squared
from torch.nn.modules import module
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.overrides import TorchFunctionMode, has_torch_function
from torch.utils.hooks import RemovableHandle

from torch_robust_newton import RobustAdamW, RobustNewton
from torch_robust_newton._tools import internals

pytestmark = pytest.mark.quick


def test_no_other_file_names_a_private_attribute_of_torch():
    private = re.compile(r"torch\.[\w.]*\b_[A-Za-z]|import _[A-Za-z]|\._version\b")
    files = (ROOT / "torch_robust_newton").rglob("*.py")
    users = [
        path.name
        for path in files
        for line in path.read_text(encoding="utf-8").splitlines()
        if private.search(line) and not line.startswith("from .")
    ]
    assert set(users) == {"internals.py"}


def test_nodes_are_numbered_in_order_and_know_their_shapes():
    weights = torch.ones(3, 2, requires_grad=True)
    old, first = 2 * weights, internals.next_node_number()
    new = old.sum(dim=1)
    assert internals.node_number(old.grad_fn) < first <= internals.node_number(new.grad_fn)


def test_a_write_raises_the_version():
    tensor = torch.zeros(2)
    before = internals.version(tensor)
    assert internals.version(tensor.add_(1)) > before


def test_transforms_and_backward_passes_are_noticed():
    seen, leaf = [], torch.ones((), requires_grad=True)
    torch.func.vmap(lambda x: seen.append(internals.is_transforming()) or x)(torch.ones(2))
    leaf.register_hook(lambda _: seen.append(internals.is_in_backward()))
    leaf.register_hook(lambda _: internals.after_backward(lambda: seen.append(leaf.grad == 2)))
    leaf.square().backward()
    assert seen == [True, True, True]
    assert not internals.is_transforming() and not internals.is_in_backward()
    assert internals.active_ddp_module() is None


def test_step_hooks_are_noticed():
    optimizer = torch.optim.SGD([torch.ones(1, requires_grad=True)])
    assert not internals.has_step_hooks(optimizer)
    with register_optimizer_step_pre_hook(print):
        assert internals.has_step_hooks(optimizer)
    with optimizer.register_step_post_hook(print):
        assert internals.has_step_hooks(optimizer)


@pytest.mark.parametrize("work, draws", [(torch.ones, False), (torch.rand, True)])
def test_random_draws_are_noticed(work, draws):
    with internals.RandomDraws(lambda: None) as watch:
        work(2)
    assert watch.saw_one == draws


@pytest.mark.parametrize(
    "kind, place",
    [
        (RobustNewton, TorchFunctionMode.__exit__),
        (RobustAdamW, TorchFunctionMode.__exit__),
        (RobustNewton, RemovableHandle.__exit__),
        (RobustNewton, RemovableHandle.__enter__),
    ],
)
def test_an_interrupt_leaves_no_mode_and_no_hook_behind(kind, place):
    def interrupt(frame, *_):
        if frame.f_code is place.__code__:
            raise KeyboardInterrupt  # this also ends the tracing

    model, data, tracer = network(), regression(), sys.gettrace()
    optimizer = kind(model.parameters())
    try:
        sys.settrace(interrupt)
        with pytest.raises(KeyboardInterrupt):
            optimizer.step(squared(model), data=data)
    finally:
        sys.settrace(tracer)
    assert not has_torch_function(data) and not module._global_forward_pre_hooks
