"""A step is a good guest: it leaves the process as it found it, also beside other threads."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import zoo
from support import assert_close, least_squares, linear, network, regression, squared, vector
from watchers import switches

from torch_robust_newton import RobustNewton, RobustNewtonCG
from torch_robust_newton._tools.process import PLAIN_KERNELS, hold, twice_differentiable
from torch_robust_newton.estimators import Mean, MedianOfMeans

X, y = regression()
new_interface = pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="torch")


def seen_in_a_step(read):
    model, seen = linear(), set()
    RobustNewton(model.parameters()).step(lambda: seen.add(read()) or squared(model)(X, y))
    return seen


def test_a_model_without_attention_leaves_it_on():
    assert seen_in_a_step(torch.backends.cuda.flash_sdp_enabled) == {True}


def test_overlapping_steps_keep_their_switches_and_the_last_puts_them_back():
    before, (first_in, second_in, first_out) = switches(), (threading.Event() for _ in range(3))

    def fit(arrived, awaited):
        model, rows = zoo.build("attention")

        def closure():
            losses = model(rows).square()
            arrived.set()
            assert awaited.wait(60)
            return losses

        RobustNewtonCG(model.parameters(), estimator=Mean()).step(closure)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(fit, first_in, second_in)
        first.add_done_callback(lambda _: first_out.set())
        first_in.wait(60)
        pool.submit(fit, second_in, first_out).result()
        first.result()
    assert switches() == before


def test_the_older_switch_of_tf32_is_off_in_a_step_only():
    torch.set_float32_matmul_precision("high")
    try:
        assert seen_in_a_step(torch.get_float32_matmul_precision) == {"highest"}
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@new_interface
@pytest.mark.parametrize("is_inherited", [False, True])
def test_the_newer_switch_of_tf32_is_off_in_a_step_only(is_inherited):
    matmul = torch.backends.cuda.matmul
    matmul.fp32_precision, owner = "none", torch.backends if is_inherited else matmul
    owner.fp32_precision = "tf32"
    try:
        assert seen_in_a_step(lambda: matmul.fp32_precision) == {"ieee"}
        with twice_differentiable(X.device):
            hold(PLAIN_KERNELS)
            assert not torch.backends.cudnn.enabled
        assert matmul.fp32_precision == "tf32" and torch.backends.cudnn.enabled
    finally:
        owner.fp32_precision = "none"
    assert matmul.fp32_precision == "none"


def test_a_warning_that_is_shown_once_is_not_shown_again_after_a_step():
    model = network()
    optimizer = RobustNewton(model.parameters(), estimator=MedianOfMeans())
    optimizer.step(squared(model), data=(X, y))  # torch's lazy imports add filters
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        filters = list(warnings.filters)
        for _ in range(2):
            warnings.warn("once", stacklevel=1)
            optimizer.step(squared(model), data=(X, y))
        assert len(caught) == 1 and warnings.filters == filters


def test_the_random_numbers_of_another_thread_are_not_rewound():
    draws = []
    with ThreadPoolExecutor(1) as pool:
        seen_in_a_step(lambda: draws.append(pool.submit(torch.rand, 2).result()))
    assert len(torch.stack(draws).unique(dim=0)) == len(draws) >= 3


def test_hooks_that_must_always_run_do():
    model, depth = linear(), []
    model.register_forward_pre_hook(lambda *_: depth.append(1))
    model.register_forward_hook(lambda *_: depth.append(-1), always_call=True)
    RobustNewton(model.parameters(), estimator=Mean()).step(squared(model), data=(X, y))
    assert sum(depth) == 0
    assert_close(vector(model), least_squares(X, y))


@pytest.mark.parametrize(
    "wrap", [torch.inference_mode(), lambda f: torch.compile(f, backend="eager")]
)
def test_a_step_under_inference_mode_or_inside_a_compiled_function(wrap):
    model = linear()
    optimizer = RobustNewton(model.parameters(), estimator=Mean())
    wrap(lambda: optimizer.step(squared(model), data=(X + 0, y + 0)))()
    assert_close(vector(model), least_squares(X, y))


def test_a_frozen_parameter_may_be_on_another_device():
    model, frozen = linear(), torch.empty(3, device="meta")
    RobustNewton([frozen, *model.parameters()], estimator=Mean()).step(squared(model), data=(X, y))
    assert_close(vector(model), least_squares(X, y))


@pytest.mark.parametrize("change, ridge", [({"lr": 1.0}, 0), ({"lr": 1, "weight_decay": 1}, 1)])
def test_minimize_follows_what_a_hook_does_to_the_groups(change, ridge):
    model = linear()
    groups = [{"params": [model.weight], "lr": 0.0}, {"params": [model.bias]}]
    optimizer = RobustNewton(groups, estimator=Mean())
    optimizer.register_step_post_hook(
        lambda *_: optimizer.param_groups[0].update(change if optimizer.report.converged else {})
    )
    assert optimizer.minimize(squared(model), data=(X, y)).converged
    assert_close(vector(model), least_squares(X, y, [ridge] * 3 + [0]))
