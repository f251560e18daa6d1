"""The optimizer in the training loops that people already have."""

import copy
import gc
import weakref

import pytest
import torch
from support import (
    assert_close,
    classification,
    least_squares,
    linear,
    logistic,
    network,
    regression,
    squared,
    vector,
)

from torch_robust_newton import RobustNewton
from torch_robust_newton.estimators import Mean

DATA = regression(bad=20)
CLEAN_FIT = least_squares(DATA[0][20:], DATA[1][20:])


def one_step(model, make):
    model = copy.deepcopy(model)
    before = vector(model)
    make(model).step(squared(model), data=DATA)
    return vector(model) - before


@pytest.mark.parametrize("estimator", [None, Mean()])
@pytest.mark.parametrize("lr", [0, 0.25, torch.tensor(0.5)])
def test_lr_scales_the_step(lr, estimator):
    model = linear()
    full = one_step(model, lambda m: RobustNewton(m.parameters(), estimator=estimator))
    assert_close(
        one_step(model, lambda m: RobustNewton(m.parameters(), lr, estimator=estimator)), lr * full
    )


def test_each_group_has_its_own_lr():
    def with_groups(model):
        return RobustNewton([{"params": [model.weight]}, {"params": [model.bias], "lr": 0.1}])

    model = linear()
    full = one_step(model, lambda m: RobustNewton(m.parameters()))
    assert_close(
        one_step(model, with_groups), full * torch.tensor([1, 1, 1, 0.1], dtype=full.dtype)
    )


def test_a_group_at_lr_zero_is_held_while_the_others_converge():
    model = linear()
    model.bias.data.fill_(0.5)
    optimizer = RobustNewton([{"params": [model.weight]}, {"params": [model.bias], "lr": 0}])
    assert optimizer.minimize(squared(model), data=DATA).converged
    assert model.bias == 0.5
    assert_close(model.weight[0], CLEAN_FIT[:3], 0.01)


@pytest.mark.parametrize("lr", [0.5, 1.0, 1.5])
def test_minimize_converges_at_other_learning_rates(lr):
    model = linear()
    assert RobustNewton(model.parameters(), lr).minimize(squared(model), data=DATA).converged
    assert_close(vector(model), CLEAN_FIT, 1e-3)


def test_a_loop_of_steps_is_minimize():
    model, twin = linear(), linear()
    report = RobustNewton(model.parameters()).minimize(squared(model), data=DATA)
    optimizer = RobustNewton(twin.parameters())
    for _ in range(report.steps + 9):
        optimizer.step(squared(twin), data=DATA)
    assert optimizer.report.converged and optimizer.report.steps == 1
    assert_close(vector(twin), vector(model), 1e-10)


def test_minimize_on_new_rows_forgets_the_old_ones():
    model, (X, y) = linear(), DATA
    optimizer = RobustNewton(model.parameters())
    optimizer.minimize(squared(model), data=(X, -1000 * y))
    optimizer.minimize(squared(model), data=DATA)
    assert_close(vector(model), CLEAN_FIT, 1e-3)


def test_a_first_batch_of_bad_rows_does_no_lasting_harm():
    model, (X, y) = linear(), DATA
    optimizer = RobustNewton(model.parameters())
    for rows in (slice(20), slice(None)):
        optimizer.step(squared(model), data=(X[rows], y[rows]))
    assert_close(vector(model), CLEAN_FIT, 1e-3)


def test_a_closure_that_draws_its_own_batch_gets_a_new_one_each_step():
    model, (X, y), seen = linear(), DATA, set()

    def closure():
        rows = torch.randperm(200)[:100]
        seen.add(tuple(rows.tolist()))
        return squared(model)(X[rows], y[rows])

    assert RobustNewton(model.parameters()).minimize(closure, max_steps=3).steps == len(seen) == 3
    assert_close(vector(model), CLEAN_FIT, 0.03)


@pytest.mark.filterwarnings("error")
def test_schedulers():
    model = linear()
    optimizer = RobustNewton(model.parameters())
    halving = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)
    plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)
    for _ in range(3):
        plateau.step(optimizer.step(squared(model), data=DATA))
        halving.step()
    assert optimizer.param_groups[0]["lr"] == 0.125
    assert_close(vector(model), CLEAN_FIT, 1e-3)


def test_hooks_fire_once_per_step():
    model, calls = linear(), []
    optimizer = RobustNewton(model.parameters())
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    steps = optimizer.minimize(squared(model), data=DATA).steps
    assert calls == ["before", "after"] * steps


def test_late_empty_and_replaced_groups_with_unknown_keys():
    model = linear()
    optimizer = RobustNewton([{"params": []}, {"params": [model.weight], "name": "slopes"}])
    optimizer.step(squared(model), data=DATA)
    optimizer.add_param_group({"params": [model.bias]})
    optimizer.param_groups = [dict(group) for group in optimizer.param_groups]
    for _ in range(3):
        optimizer.step(squared(model), data=DATA)
    assert_close(vector(model), CLEAN_FIT, 1e-3)


@pytest.mark.parametrize("make", [linear, network])
@pytest.mark.parametrize("context", [torch.no_grad, lambda: torch.autocast("cpu")])
def test_a_step_inside_no_grad_or_autocast_is_the_same_step(make, context):
    model, data = make(dtype=torch.float32), regression(dtype=torch.float32)
    twin = copy.deepcopy(model)
    RobustNewton(twin.parameters()).step(squared(twin), data=data)
    with context():
        RobustNewton(model.parameters()).step(squared(model), data=data)
    assert torch.equal(vector(model), vector(twin))


def test_the_report_and_the_progress_bar(capsys):
    model = network()
    optimizer = RobustNewton(model.parameters())
    report = optimizer.minimize(squared(model), data=DATA, max_steps=3)
    assert report is optimizer.report and not report.converged and "max_steps=3" in report.reason
    assert capsys.readouterr().err == ""
    optimizer.minimize(squared(model), data=DATA, max_steps=2, progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize("place", ["option", "closure"])
def test_a_second_fit_with_less_penalty_is_tuned_anew(place):
    model, (X, y) = linear(), regression()
    y[:20] += 3
    optimizer = RobustNewton(model.parameters())
    for strength in (10, 1e-9):
        optimizer.param_groups[0]["weight_decay"] = strength * (place == "option")
        inner = strength * (place == "closure")
        optimizer.minimize(lambda c=inner: squared(model)(X, y) + c * model.weight.square().sum())
    assert_close(vector(model), CLEAN_FIT, 1e-3)


def test_a_second_fit_to_other_class_labels_is_that_of_a_new_optimizer():
    model, twin, X = linear(outputs=3), linear(outputs=3), regression(n=1000)[0]
    labels = torch.multinomial((5 * X).softmax(dim=1), 1)[:, 0]
    noisy = torch.cat([torch.randint(3, (200,)), labels[200:]])
    optimizer = RobustNewton(model.parameters())
    for solver, fitted, y in [
        (optimizer, model, labels),
        (optimizer, model, noisy),
        (RobustNewton(twin.parameters()), twin, noisy),
    ]:
        solver.minimize(
            lambda f=fitted, y=y: torch.nn.functional.cross_entropy(f(X), y, reduction="none")
        )
    assert_close(vector(model), vector(twin))


def test_a_batch_is_let_go_without_waiting_for_the_garbage_collector():
    model, (X, y) = network(), regression()
    optimizer, batch = RobustNewton(model.parameters()), weakref.ref(X)
    optimizer.step(squared(model), data=DATA)
    gc.disable()
    try:
        optimizer.step(lambda X=X: squared(model)(X, y))
        del X
        assert batch() is None
    finally:
        gc.enable()


def test_reduced_matmul_precision_is_off_during_a_step_only():
    model, seen = linear(), set()

    def closure():
        seen.add(torch.get_float32_matmul_precision())
        return squared(model)(*DATA)

    torch.set_float32_matmul_precision("high")
    try:
        RobustNewton(model.parameters()).step(closure)
        assert seen == {"highest"} and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_loop_of_steps_on_a_few_labels_reaches_the_fit_of_minimize():
    X, y = classification(n=40, p=8)
    model, twin = linear(8), linear(8)
    y[:4] = 1 - y[:4]
    assert RobustNewton(twin.parameters()).minimize(logistic(twin), data=(X, y)).converged
    optimizer = RobustNewton(model.parameters())
    for _ in range(30):
        optimizer.step(logistic(model), data=(X, y))
    assert optimizer.report.converged
    assert_close(vector(model), vector(twin), 1e-6)


def test_minimize_warns_if_it_runs_out_of_steps():
    model = linear()
    with pytest.warns(UserWarning, match="max_steps=2.*Raise max_steps") as caught:
        RobustNewton(model.parameters(), 0.1).minimize(
            squared(model), data=regression(), max_steps=2
        )
    assert [warning.filename for warning in caught] == [__file__]
