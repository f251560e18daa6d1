"""After an exception or Ctrl-C at any point, everything is as it was before the step."""

import sys
from pathlib import Path

import pytest
import torch
from support import linear, regression, squared
from torch import nn
from watchers import switches
from zoo import Counting

import torch_robust_newton
from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton.estimators import MedianOfMeans

DATA = regression(n=60, bad=6)
PACKAGE = str(Path(torch_robust_newton.__file__).parent)


def stateful():
    return nn.Sequential(
        nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Dropout(0.1), Counting()
    ).double()


def probed():
    """A linear model that only probes show to be one."""
    return nn.Sequential(nn.Unflatten(1, (1, 3)), linear(), nn.Flatten())


def everything(model, optimizer):
    tensors = [*model.state_dict().values(), torch.get_rng_state()]
    state = repr(optimizer.state_dict())
    return [t.tolist() for t in tensors], state, optimizer.report, switches()


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ValueError])
@pytest.mark.parametrize("make, least", [(linear, 2), (probed, 4), (stateful, 6)])
def test_a_closure_that_raises_at_any_of_its_calls(make, least, failure):
    model = make()
    for failing_call in range(1000):
        optimizer = RobustNewton(model.parameters())  # a used one would skip some calls
        before = everything(model, optimizer)
        calls = iter(range(1000))

        def closure(calls=calls, failing_call=failing_call):
            if next(calls) == failing_call:
                raise failure("from the closure")
            return squared(model)(*DATA)

        try:
            optimizer.step(closure)
        except failure as error:
            assert str(error) == "from the closure" and everything(model, optimizer) == before
        else:
            break
    assert least <= next(calls) == failing_call


def interrupted(function, at_line):
    """Run `function`, and press Ctrl-C at that line of the package's code. Returns the count."""
    lines = 0

    def trace(frame, event, _):
        nonlocal lines
        # An interrupt inside a generator that is being closed is dropped by Python itself.
        if not frame.f_code.co_filename.startswith(PACKAGE) or frame.f_code.co_name == "<genexpr>":
            return None
        lines += event == "line"
        if lines == at_line:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        function()
    finally:
        sys.settrace(None)
    return lines


@pytest.mark.parametrize("make", [linear, stateful])
def test_ctrl_c_anywhere_in_a_step(make):
    def prepare():
        torch.manual_seed(0)
        model = make()
        optimizer = RobustNewtonCG(model.parameters(), lr=0.5)
        optimizer.step(squared(model), data=DATA)
        return model, optimizer, lambda: optimizer.step(squared(model), data=DATA)

    total = interrupted(prepare()[2], -1)
    model, optimizer, step = prepare()
    before = everything(model, optimizer)
    # The last few lines come after the step has taken effect.
    for line in [*range(1, total - 60, total // 20), *range(total - 60, total - 8, 2)]:
        with pytest.raises(KeyboardInterrupt):
            interrupted(step, line)
        assert everything(model, optimizer) == before


@pytest.mark.parametrize("estimator", [None, MedianOfMeans()])
def test_the_global_random_stream_and_the_gradients_are_left_alone(estimator):
    model, data = linear(), regression(n=6000, bad=5)
    state = torch.get_rng_state()
    RobustNewton(model.parameters(), estimator=estimator).minimize(squared(model), data=data)
    assert torch.equal(torch.get_rng_state(), state)
    assert model.weight.grad is None
