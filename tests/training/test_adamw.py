"""RobustAdamW goes where AdamW does, and survives wrong targets."""

import copy
import io
import pickle

import pytest
import torch
import torch.nn.functional as F
from support import ROOT, assert_close, assert_same_state, needs_cuda, vector
from test_networks import digits, entropy, error, misjudged, mlp
from torch import nn
from watchers import Reads

from torch_robust_newton import RobustAdamW

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def train(model, closure, X, y, epochs, lr=1e-2):
    """Each row's last weight."""
    optimizer, weights = RobustAdamW(model.parameters(), lr), torch.ones(len(y))
    batches = [rows for _ in range(epochs) for rows in torch.randperm(len(y)).split(64)]
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, len(batches))
    for rows in batches:
        optimizer.step(closure, data=(X[rows], y[rows]))
        weights[rows] = optimizer.report.weights
        schedule.step()
    return weights


def test_on_clean_labels_the_steps_are_those_of_adamw():
    ((X, y), _), model = digits(0), mlp()
    twin, calls = copy.deepcopy(model), []

    def groups(model):
        return [{"params": model[0].parameters(), "lr": 0.02}, {"params": model[2].parameters()}]

    ours, theirs = RobustAdamW(groups(model), max_grad_norm=0.1), torch.optim.AdamW(groups(twin))
    ours.register_step_post_hook(lambda *_: calls.append("hook"))
    for rows in torch.arange(300).split(50):
        loss = ours.step(lambda r=rows: calls.append("closure") or entropy(model)(X[r], y[r]))
        theirs.zero_grad()
        (expected := entropy(twin)(X[rows], y[rows]).mean()).backward()
        nn.utils.clip_grad_norm_(twin.parameters(), 0.1)
        theirs.step()
        assert_close(loss, expected, 1e-5)
    assert_close(vector(model), vector(twin), 1e-5)
    assert calls == ["closure", "hook"] * 6


@pytest.mark.parametrize(
    "wrong, to_next, most_error, most_misjudged",
    [(0, False, 0.055, 0.005), (140, True, 0.09, 0.05)],
)
def test_wrong_labels_are_found(wrong, to_next, most_error, most_misjudged):
    (data, test), model = digits(wrong, to_next), mlp()
    assert misjudged(train(model, entropy(model), *data, 60), wrong) < most_misjudged
    assert error(model, *test) < most_error


def test_classes_that_overlap_are_no_noise():
    X, model = torch.randn(3000, 4), mlp(4, 4)
    y = torch.multinomial(X.softmax(dim=1), 1)[:, 0]
    assert (train(model, entropy(model), X, y, 6) < 0.5).float().mean() < 0.01


def test_binary_labels_on_one_logit():
    X, model = torch.randn(2000, 2), mlp(2, 1)
    truth = (X.prod(dim=1) > 0).float()
    y = torch.cat([1 - truth[:300], truth[300:]])

    def closure(X, y):
        return F.binary_cross_entropy_with_logits(model(X)[:, 0], y, reduction="none")

    assert misjudged(train(model, closure, X, y, 15), 300) < 0.04


@pytest.mark.parametrize("bad", [0, 225])
def test_shifted_measurements_are_found(bad):
    X, model = torch.randn(1500, 4), mlp(4, 1)
    truth = X[:, 0] * X[:, 1] + X[:, 2]
    y = truth + 0.2 * torch.randn(1500) + 6 * (torch.arange(1500) < bad)
    assert misjudged(train(model, lambda X, y: (model(X)[:, 0] - y) ** 2, X, y, 25), bad) < 0.01
    assert F.mse_loss(model(X)[:, 0], truth) < 0.04  # the noise's own variance


@pytest.mark.parametrize("is_flat", [True, False])
@pytest.mark.parametrize("setting", ["plain", "autocast", "compiled"])
def test_tokens_with_padding(is_flat, setting):
    layers = nn.Embedding(20, 8), nn.Dropout(0.1), nn.BatchNorm1d(5), nn.Linear(8, 20)
    model, tokens = nn.Sequential(*layers), torch.randint(20, (6, 5))
    forward = torch.compile(model, backend="aot_eager") if setting == "compiled" else model
    targets, optimizer = tokens.masked_fill(tokens < 5, -100), RobustAdamW(model.parameters())
    seen = []

    def closure():
        with torch.autocast("cpu", enabled=setting == "autocast"):
            logits = forward(tokens)
            given = (logits.flatten(0, 1), targets.flatten()) if is_flat else (logits.mT, targets)
            seen.append(F.cross_entropy(*given, reduction="none").flatten())
            return seen[-1]

    loss, counted = optimizer.step(closure), targets.flatten() >= 0
    assert_close(loss, seen[0][counted].float().mean(), 1e-5)
    assert torch.equal(optimizer.report.weights > 0.5, counted)
    assert optimizer.report.invalid_rows == 0 and layers[2].num_batches_tracked == 1


@pytest.mark.parametrize("place", ["target", "input"])
def test_a_row_with_nan_is_left_out_and_counted(place):
    X, y, model = torch.randn(20, 4), torch.randn(20), mlp(4, 1)
    twin = copy.deepcopy(model)
    RobustAdamW(twin.parameters()).step(lambda: (twin(X[1:])[:, 0] - y[1:]) ** 2)
    (y if place == "target" else X)[0] = torch.nan
    optimizer, data = RobustAdamW(model.parameters()), (X, y) if place == "input" else None
    optimizer.step(lambda X=X, y=y: (model(X)[:, 0] - y) ** 2, data=data)
    assert_close(model[0].weight.grad, twin[0].weight.grad, 1e-6)
    assert optimizer.report.invalid_rows == 1 and "1 as missing" in optimizer.report.reason


def test_a_gradient_that_is_not_finite_changes_nothing_and_says_why():
    X, y, model = torch.randn(20, 4), torch.randint(3, (20,)), mlp(4, 3)
    optimizer = RobustAdamW(model.parameters())
    optimizer.step(lambda: entropy(model)(X, y))
    before, memory, X[0] = vector(model), optimizer.state_dict()["memory"], torch.nan
    with pytest.warns(UserWarning, match="not finite.*data="):
        optimizer.step(lambda: entropy(model)(X, y))
    assert torch.equal(vector(model), before)
    assert_same_state(optimizer.state_dict()["memory"], memory)
    assert "changed nothing" in optimizer.report.reason


@pytest.mark.parametrize("is_regression", [False, True])
def test_a_step_that_a_device_skips_teaches_nothing(is_regression, monkeypatch):
    X, y, model = torch.randn(600, 4), torch.randint(3, (600,)), mlp(4, 3)
    loss = (lambda X, y: (model(X)[:, 0] - y) ** 2) if is_regression else entropy(model)
    optimizer = RobustAdamW(model.parameters())
    optimizer.step(loss, data=(X, y))
    (before,) = optimizer._memory.detector.values()
    flag = type("OnDevice", (torch.Tensor,), {"is_cpu": False})
    monkeypatch.setattr(optimizer, "_update", lambda: torch.tensor(True).as_subclass(flag))
    optimizer.step(loss, data=(100 * X, y))
    (after,) = optimizer._memory.detector.values()
    name = "limit" if is_regression else "evidence"
    assert torch.equal(getattr(before, name), getattr(after, name)) and after.noise_rate == 0


def test_what_it_cannot_judge_or_use_is_named():
    X, model = torch.randn(20, 4), mlp(4, 1)
    optimizer = RobustAdamW(model.parameters())
    with pytest.warns(UserWarning, match="weighs all rows alike"):
        optimizer.step(lambda: F.poisson_nll_loss(model(X), X[:, :1].abs(), reduction="none"))
    with pytest.raises(ValueError, match='reduction="none"'):
        optimizer.step(lambda: model(X).square().mean())
    with pytest.raises(TypeError, match="needs a closure"):
        optimizer.step()


def test_sample_weights_make_the_mean_a_weighted_one():
    ((X, y), _), model, given = digits(0), mlp(), torch.arange(700.0) % 3
    expected = entropy(model)(X, y) @ given / given.sum()
    optimizer = RobustAdamW(model.parameters())
    assert_close(optimizer.step(entropy(model), data=(X, y), sample_weight=given), expected, 1e-5)


@pytest.mark.parametrize("is_regression", [False, True])
def test_a_checkpoint_and_a_pickle_resume_exactly(is_regression):
    ((X, y), _), model = digits(210), mlp()

    def run(model, optimizer, steps):
        loss = (lambda X, y: (model(X)[:, 0] - y) ** 2) if is_regression else entropy(model)
        for step in steps:
            optimizer.step(loss, data=(X[step % 7 :: 7], y[step % 7 :: 7]))

    optimizer, file = RobustAdamW(model.parameters(), 0.02), io.BytesIO()
    run(model, optimizer, range(43))
    torch.save(optimizer.state_dict(), file)
    twin = copy.deepcopy(model)
    resumed = RobustAdamW(twin.parameters())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    copies = [(twin, resumed), pickle.loads(pickle.dumps((model, optimizer)))]
    for pair in (*copies, (model, optimizer)):
        run(*pair, range(43, 55))
    assert all(torch.equal(vector(other), vector(model)) for other, _ in copies)


@pytest.mark.parametrize("is_regression", [False, True])
def test_a_step_reads_only_whether_it_was_skipped_which_a_gpu_is_spared(is_regression):
    X, y, model = torch.randn(600, 4), torch.randint(3, (600,)), mlp(4, 3)
    loss = (lambda X, y: (model(X)[:, 0] - y) ** 2) if is_regression else entropy(model)
    optimizer = RobustAdamW(model.parameters())
    optimizer.step(loss, data=(X, y))
    with Reads() as reads:
        optimizer.step(loss, data=(X, y))
        assert len(optimizer.report.weights) == 600
    assert reads.count <= 2


@needs_cuda
def test_a_step_on_a_gpu_does_not_wait():
    X, y, model = torch.randn(600, 4).cuda(), torch.randint(3, (600,)).cuda(), mlp(4, 3).cuda()
    optimizer = RobustAdamW(model.parameters())
    optimizer.step(entropy(model), data=(X, y))
    torch.cuda.set_sync_debug_mode("error")
    try:
        for _ in range(5):
            optimizer.step(entropy(model), data=(X, y))
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert optimizer.report.weights.is_cuda


def test_two_closures_in_turn_are_judged_apart():
    X, heads = torch.randn(400, 2), [nn.Linear(2, 1), nn.Linear(2, 1)]
    targets = [scale * (X[:, :1] + 0.1 * torch.randn(400, 1)) for scale in (0.01, 3)]
    targets[0][:40] += 0.3  # gross for the first head, and ordinary noise for the second
    optimizer, aside = RobustAdamW(nn.ModuleList(heads).parameters(), 0.05), [None, None]
    for step in range(500):
        head, y = heads[step % 2], targets[step % 2]
        optimizer.step(lambda head=head, y=y: (head(X) - y) ** 2)
        aside[step % 2] = optimizer.report.weights < 0.5
    assert torch.equal(aside[0], torch.arange(400) < 40) and not aside[1].any()


@pytest.mark.parametrize("options", [{}, {"fused": True}, {"amsgrad": True, "foreach": True}])
def test_adamws_options_and_checkpoints_serve_on_a_strided_parameter(options):
    X, y, storage = torch.randn(30, 4), torch.randint(3, (30,)), torch.randn(4, 6)
    ours, theirs = nn.Parameter(storage[:, ::2]), nn.Parameter(storage[:, ::2].clone())
    neighbours, plain = storage[:, 1::2].clone(), torch.optim.AdamW([theirs], 0.1, **options)

    def plain_step():
        plain.zero_grad()
        F.cross_entropy(X @ theirs, y).backward()
        plain.step()

    plain_step()
    ours.data.copy_(theirs)
    optimizer = RobustAdamW([ours], **options)
    optimizer.load_state_dict(copy.deepcopy(plain.state_dict()))
    for _ in range(3):
        plain_step()
        optimizer.step(lambda: F.cross_entropy(X @ ours, y, reduction="none"))
    assert_close(ours, theirs, 1e-5)
    assert torch.equal(storage[:, 1::2], neighbours)


def test_a_released_checkpoint_keeps_the_noise_that_it_had_found():
    saved, model = torch.load(ROOT / "tests/fixtures/adamw_format_3.pt"), mlp()
    optimizer, ((X, y), _) = RobustAdamW(model.parameters()), digits(210)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    optimizer.step(entropy(model), data=(X[110:310], y[110:310]))  # too few rows to find it anew
    assert misjudged(optimizer.report.weights, 100) < 0.15


def test_an_additive_mask_is_no_bad_cell():
    X, mask, model = torch.randn(64, 3), torch.zeros(64, 3), nn.Linear(3, 3)
    y, mask[:, 2] = (X[:, 0] > 0).long(), -torch.inf
    expected, optimizer = F.cross_entropy(model(X)[:, :2], y), RobustAdamW(model.parameters())

    def losses(X, mask, y):
        return F.cross_entropy(model(X) + mask, y, reduction="none")

    assert_close(optimizer.step(losses, data=(X, mask, y)), expected.detach(), 1e-5)
    assert optimizer.report.invalid_rows == 0


def test_a_checkpoint_holds_no_measured_target():
    X, y, model = torch.randn(300, 3), torch.randn(300), nn.Linear(3, 1)
    optimizer = RobustAdamW(model.parameters())
    optimizer.step(lambda: (model(X)[:, 0] - y) ** 2)
    saved = [
        part.flatten()
        for part in optimizer.state_dict()["memory"].values()
        if torch.is_tensor(part)
    ]
    assert 0 < len(torch.cat(saved)) < 10
