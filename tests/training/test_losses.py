"""The loss modules keep the contracts of their namesakes in torch.nn."""

import copy
import io
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from support import ROOT, assert_close, assert_same_state, needs_cuda
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from watchers import Reads

from torch_robust_newton.nn import RobustBCEWithLogitsLoss, RobustCrossEntropyLoss, RobustMSELoss

NAMESAKES = {
    RobustCrossEntropyLoss: nn.CrossEntropyLoss,
    RobustBCEWithLogitsLoss: nn.BCEWithLogitsLoss,
    RobustMSELoss: nn.MSELoss,
}
CLASS_WEIGHTS = torch.tensor([0.0, 1.0, 2.0, 0.5])
CASES = [
    (RobustCrossEntropyLoss, (9, 4), {}),
    (RobustCrossEntropyLoss, (4,), {}),
    (RobustCrossEntropyLoss, (1, 4), {}),
    (RobustCrossEntropyLoss, (3, 4, 5), {"ignore_index": 2}),
    (RobustCrossEntropyLoss, (2, 4, 3, 3), {"weight": CLASS_WEIGHTS, "label_smoothing": 0.1}),
    (RobustBCEWithLogitsLoss, (), {}),
    (RobustBCEWithLogitsLoss, (9,), {}),
    (RobustBCEWithLogitsLoss, (9, 4), {"weight": CLASS_WEIGHTS, "pos_weight": CLASS_WEIGHTS + 1}),
    (RobustBCEWithLogitsLoss, (2, 1, 3, 3), {}),
    (RobustMSELoss, (), {}),
    (RobustMSELoss, (1, 1), {}),
    (RobustMSELoss, (2, 3, 2), {}),
]


def batch(kind, shape=(600, 4), wrong=0, device="cpu"):
    """Outputs of a model that has learned the targets, of which the first few are wrong."""
    outputs = 8 * torch.randn(shape)
    if kind is RobustCrossEntropyLoss:
        targets = outputs.argmax(dim=min(1, outputs.ndim - 1))
        spoiled = (targets + torch.randint(1, 4, targets.shape)) % 4
    elif kind is RobustBCEWithLogitsLoss:
        targets = (outputs > 0).float()
        spoiled = 1 - targets
    else:
        targets = outputs + torch.randn(shape)
        spoiled = targets + 50
    if wrong:
        targets[:wrong] = spoiled[:wrong]
    return outputs.to(device).requires_grad_(), targets.to(device)


def trained(kind, device="cpu"):
    criterion = kind()
    for _ in range(3):
        criterion(*batch(kind, wrong=100, device=device), index=torch.arange(600))
    return criterion


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("kind, shape, options", CASES)
def test_on_right_targets_loss_and_gradient_are_torchs(kind, shape, options, reduction):
    outputs, targets = batch(kind, shape)
    criterion = kind(reduction=reduction, **options)
    ours = criterion(outputs, targets)
    theirs = NAMESAKES[kind](reduction=reduction, **options)(outputs, targets)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), outputs) for x in (ours, theirs)))
    unreduced = NAMESAKES[kind](reduction="none", **options)(outputs, targets)
    assert criterion.weights.shape == unreduced.shape and criterion.noise_rate == 0


@pytest.mark.parametrize("kind", NAMESAKES)
def test_wrong_targets_are_counted_ranked_and_corrected(kind):
    criterion, (outputs, targets) = kind(), batch(kind, wrong=100)
    for _ in range(3):
        criterion(outputs, targets, index=torch.arange(600) + 1000)
    table = criterion.suspects()
    assert abs(criterion.noise_rate - 1 / 6) < 0.05
    assert (table["row"][:100] < 1100).mean() > 0.95 and len(table["row"]) == 600
    assert (table["reason"][:50] == "target").all() and (table["reason"][150:] == "").all()
    worst, column = table["row"][0] - 1000, table["column"][0]
    if kind is RobustCrossEntropyLoss:
        assert table["expected"][0] == outputs[worst].argmax()
    else:
        prediction = outputs[worst, column].item()
        expected = prediction if kind is RobustMSELoss else int(prediction > 0)
        assert table["expected"][0] == pytest.approx(expected, abs=1e-4)


def test_the_expected_label_is_that_of_the_most_confident_visit():
    criterion, rows = RobustCrossEntropyLoss(), torch.arange(50)
    visits = 3 * torch.randn(4, 50, 6, generator=torch.Generator().manual_seed(0))
    given = visits.clone()
    for logits in given:
        criterion(logits, rows % 6, index=rows)
    confidences, classes = visits.softmax(dim=2).max(dim=2)
    expected, table = classes[confidences.argmax(dim=0), rows], criterion.suspects()
    assert table["expected"].tolist() == expected[table["row"]].tolist()
    assert torch.equal(given, visits)


@pytest.mark.parametrize("kind", NAMESAKES)
def test_evaluation_is_torchs_loss_and_teaches_nothing(kind):
    criterion, given = trained(kind), batch(kind, wrong=100)
    before = copy.deepcopy(criterion.state_dict())
    with torch.no_grad():
        assert_close(criterion(*given), NAMESAKES[kind]()(*given), 1e-5)
    with pytest.warns(UserWarning, match="robust_eval"):
        assert_close(criterion.eval()(*given), NAMESAKES[kind]()(*given), 1e-5)
    assert_same_state(criterion.state_dict(), before)
    assert criterion.train()(*given) < NAMESAKES[kind]()(*given) / 2


@pytest.mark.filterwarnings("ignore:Using a target size")
@pytest.mark.parametrize("kind", NAMESAKES)
def test_bad_arguments_get_torchs_error_and_change_nothing(kind):
    criterion, (outputs, targets) = trained(kind), batch(kind)
    before = copy.deepcopy(criterion.state_dict())
    with pytest.raises((ValueError, RuntimeError)) as theirs:
        NAMESAKES[kind]()(outputs, targets[:7])
    with pytest.raises(theirs.type) as ours:
        criterion(outputs, targets[:7])
    assert str(ours.value) == str(theirs.value)
    with pytest.raises(ValueError, match="index must hold each of the 600 rows"):
        criterion(outputs, targets, index=torch.arange(7))
    assert_same_state(criterion.state_dict(), before)


@pytest.mark.parametrize("kind", NAMESAKES)
def test_a_checkpoint_a_copy_and_a_pickle_resume_exactly(kind):
    criterion, file, loaded = trained(kind), io.BytesIO(), kind()
    criterion(*batch(kind, (50, 4)))
    criterion.load_state_dict(criterion.state_dict())  # no copy has the rows
    torch.save(criterion.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert b"torch_robust_newton._" not in pickle.dumps(criterion)
    copies = [loaded, copy.deepcopy(criterion), pickle.loads(pickle.dumps(criterion))]
    given = batch(kind, wrong=100)
    expected = criterion(*given, index=range(600))
    for twin in copies:
        assert torch.equal(twin(*given, index=range(600)), expected)
        assert_same_state(twin.state_dict(), criterion.state_dict())
    loaded.load_state_dict(NAMESAKES[kind]().state_dict())
    assert (loaded.suspects()["expected"] == criterion.suspects()["expected"]).all()
    assert_same_state(loaded.state_dict(), criterion.state_dict())


def test_soft_targets_and_mixup_warn_once_and_train_plainly():
    (outputs, labels), plain = batch(RobustCrossEntropyLoss, wrong=100), nn.CrossEntropyLoss()
    soft, criterion = torch.randn(600, 4).softmax(dim=1), RobustCrossEntropyLoss()
    with pytest.warns(UserWarning, match="class probabilities"):
        assert_close(criterion(outputs, soft), plain(outputs, soft), 1e-6)
    criterion(outputs, soft)
    others = labels.flip(0)
    with pytest.warns(UserWarning, match="mixup"):
        (criterion(outputs, labels) + criterion(outputs, others)).backward()
    for targets in (labels, others):
        assert_close(criterion(outputs, targets), plain(outputs, targets), 1e-6)
    with pytest.warns(UserWarning, match="between 0 and 1"):
        loss = RobustBCEWithLogitsLoss()(outputs, soft)
    assert_close(loss, nn.BCEWithLogitsLoss()(outputs, soft), 1e-6)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # torch.compile hides it from users
@pytest.mark.parametrize("kind", NAMESAKES)
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
def test_autocast_with_a_grad_scaler_and_compilation_keep_the_gradient(kind, device):
    criterion, (inputs, targets) = trained(kind, device), batch(kind, wrong=100, device=device)
    criterion = copy.deepcopy(criterion)  # no copy has the rows
    compiled = torch.compile(copy.deepcopy(criterion), backend="aot_eager")
    halved, scaler = copy.deepcopy(criterion), torch.amp.GradScaler(device, init_scale=64)
    identity = torch.eye(4, device=device, requires_grad=True)
    (expected,) = torch.autograd.grad(criterion(inputs @ identity, targets), identity)
    (found,) = torch.autograd.grad(compiled(inputs @ identity, targets), identity)
    assert_close(found, expected, 1e-5)
    with torch.autocast(device, torch.float16):
        loss = halved(inputs @ identity, targets)
    (found,) = torch.autograd.grad(scaler.scale(loss), identity)
    assert_close(found / 64, expected, 0.02)


@pytest.mark.parametrize("kind", NAMESAKES)
def test_no_call_reads_a_value_on_the_host(kind):
    criterion, given = kind(), batch(kind, device="meta")  # any read of these would raise
    with Reads() as reads:
        for _ in range(3):
            criterion(*given, index=torch.arange(600)).backward()
    assert reads.count == 0 and criterion.weights.is_meta


@needs_cuda
@pytest.mark.parametrize("kind", NAMESAKES)
def test_a_gpu_never_waits(kind):
    criterion, given = trained(kind, "cuda"), batch(kind, wrong=100, device="cuda")
    torch.cuda.set_sync_debug_mode("error")
    try:
        for _ in range(70):
            criterion(*given, index=torch.arange(600)).backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert (criterion.suspects()["row"][:100] < 100).mean() > 0.95


@pytest.mark.parametrize("kind", NAMESAKES)
def test_a_repeated_call_is_harmless(kind):
    criterion, given = trained(kind), batch(kind, wrong=100)
    criterion(*given).backward()
    before, first = copy.deepcopy(criterion.state_dict()), criterion(*given)
    assert torch.equal(criterion(*given), first)
    assert_same_state(criterion.state_dict(), before)


@pytest.mark.parametrize("kind", [RobustBCEWithLogitsLoss, RobustMSELoss])
def test_a_missing_target_has_no_weight_and_no_gradient(kind):
    criterion, (outputs, targets) = kind(), batch(kind)
    targets[0, 0], targets[1, 1] = torch.nan, torch.inf
    criterion(outputs, targets).backward()
    assert torch.equal(criterion.weights == 0, ~targets.isfinite())
    assert outputs.grad.isfinite().all() and not outputs.grad[~targets.isfinite()].any()


def test_lbfgs_reaches_the_plain_fit_on_clean_labels():
    X, fits = torch.randn(500, 3), []
    y = (X + torch.randn(500, 3)).argmax(dim=1)
    for criterion in (nn.CrossEntropyLoss(), RobustCrossEntropyLoss()):
        fits.append(torch.zeros(3, 3, requires_grad=True))
        optimizer = torch.optim.LBFGS(fits[-1:], line_search_fn="strong_wolfe")

        def closure(criterion=criterion):
            fits[-1].grad, loss = None, criterion(X @ fits[-1], y)
            loss.backward()
            return loss

        optimizer.step(closure)
    assert_close(*fits, 1e-2)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("kind", NAMESAKES)
def test_the_state_survives_a_distributed_checkpoint(kind, tmp_path):
    saved, loaded = (nn.ModuleDict({"loss": each}) for each in (trained(kind), kind()))
    dcp.save(get_model_state_dict(saved), checkpoint_id=tmp_path)
    state = get_model_state_dict(loaded)
    dcp.load(state, checkpoint_id=tmp_path)
    set_model_state_dict(loaded, state)
    assert loaded.loss.noise_rate == saved.loss.noise_rate > 0.1


@pytest.mark.parametrize("name", ["RobustCrossEntropyLoss", "RobustMSELoss"])
def test_a_released_state_and_pickle_load(name):
    saved = torch.load(ROOT / "tests/fixtures/losses_format_4.pt", weights_only=False)[name]
    loaded = type(saved["module"])()
    loaded.load_state_dict(saved["state"])
    for criterion in (loaded, saved["module"]):
        assert criterion.noise_rate == pytest.approx(saved["noise_rate"])
        assert list(criterion.suspects()["row"]) == saved["rows"]


def test_robust_eval_prefers_the_right_logits_to_those_that_have_learned_the_noise():
    logits = 4 * torch.randn(4000, 4)
    noisy = (0.6 * logits.softmax(dim=1) + 0.1).log()
    labels = torch.multinomial(noisy.exp(), 1)[:, 0]
    plain, robust = nn.CrossEntropyLoss(), RobustCrossEntropyLoss(noise_rate=0.3, robust_eval=True)
    assert plain(noisy, labels) < plain(logits, labels)
    assert robust.eval()(logits, labels) < robust(noisy, labels) and robust.noise_rate == 0.3


def saved_parts(criterion):
    blob = criterion.state_dict()["_extra_state"].numpy().tobytes()
    return {n: p for n, p in torch.load(io.BytesIO(blob)).items() if torch.is_tensor(p)}


def test_a_saved_state_holds_no_measured_target_of_a_kept_row():
    y, criterion = torch.randn(501), RobustMSELoss()
    criterion(torch.zeros(501, requires_grad=True), y, index=torch.arange(501)).backward()
    saved = torch.cat([part.double().flatten() for part in saved_parts(criterion).values()])
    assert len(saved) > 500 and torch.isin(y.double(), saved).sum() <= 1  # the median


@pytest.mark.parametrize("kind", [RobustCrossEntropyLoss, RobustBCEWithLogitsLoss])
def test_a_saved_state_holds_only_the_labels_that_were_set_aside(kind):
    criterion, loaded = trained(kind), kind()
    criterion(*batch(kind, (53, 4)))
    loaded.load_state_dict(criterion.state_dict())
    before, after = criterion.suspects(), loaded.suspects()
    is_kept = after["weight"] >= 0.5
    assert 400 < is_kept.sum() < 600 and (after["expected"][is_kept] == -1).all()
    assert (after["expected"] == before["expected"])[~is_kept].all()
    assert not any(53 in part.shape for part in saved_parts(criterion).values())


@pytest.mark.parametrize("width", [4, 120, 12_000])
@pytest.mark.parametrize("kind", NAMESAKES)
def test_the_state_keeps_its_shape_and_its_rate(kind, width):
    criterion, loaded = kind(), kind()
    shape = criterion.state_dict()["_extra_state"].shape
    criterion(*batch(kind, (40, width), wrong=8)).backward()
    assert criterion.state_dict()["_extra_state"].shape == shape
    loaded.load_state_dict(criterion.state_dict())
    assert loaded.noise_rate == criterion.noise_rate
    assert loaded(*batch(kind, (40, width))).isfinite()


@pytest.mark.parametrize("kind", NAMESAKES)
def test_what_was_learned_follows_the_module_to_a_device(kind):
    criterion = trained(kind)
    criterion.eval()(*batch(kind))
    criterion.half().to("meta")
    parts = [part for part in vars(criterion._learner.history).values() if torch.is_tensor(part)]
    assert all(part.is_meta and part.dtype == torch.float32 for part in parts)
    assert criterion(*batch(kind, device="meta")).is_meta


def test_noise_that_was_found_early_outlasts_its_being_learned_by_heart():
    criterion = RobustCrossEntropyLoss()
    for wrong in [40] * 10 + [0] * 20:
        criterion(*batch(RobustCrossEntropyLoss, (200, 4), wrong)).backward()
    assert 0.12 < criterion.noise_rate < 0.2


def test_any_line_search_like_that_of_lbfgs_gets_one_function_per_step():
    class Search(torch.optim.Optimizer):
        def step(self, closure):
            return [closure(), closure()]

    criterion, (outputs, targets) = trained(RobustMSELoss), batch(RobustMSELoss, wrong=100)
    shifts = iter([0, 1000])

    def closure():
        criterion(outputs + next(shifts), targets).backward()
        return pytest.approx(criterion.weights.mean().item())

    assert Search([outputs], {"line_search_fn": None}).step(closure) == [5 / 6, 5 / 6]


@pytest.mark.filterwarnings("ignore:Most targets of exactly")
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("fill", [-9999, 1e19, -3.3e38, "least"])
def test_a_fill_value_spoils_nothing_in_any_precision(dtype, fill):
    outputs, y = torch.randn(64).to(dtype).requires_grad_(), torch.randn(64, dtype=torch.float64)
    y[:6] = torch.finfo(dtype).min if fill == "least" else fill
    (loss := RobustMSELoss()(outputs, y.to(dtype))).backward()
    assert loss.isfinite() and loss.dtype == dtype and outputs.grad.abs().max() < 1


@pytest.mark.parametrize("fill", [torch.finfo(torch.float32).min, 1e20])
def test_a_fill_value_is_a_missing_target(fill):
    outputs, y = torch.randn(40, requires_grad=True), torch.randn(40)
    y[0] = fill
    (loss := RobustMSELoss()(outputs, y)).backward()
    assert outputs.grad[0] == 0 and outputs.grad.isfinite().all()
    torch.testing.assert_close(loss, (outputs - y)[1:].square().mean())


def test_a_padding_row_whose_logits_are_all_masked_hides_no_noise():
    logits = 8 * torch.randn(2000, 4)
    labels = logits.argmax(dim=1)
    labels[::5] = (labels[::5] + torch.randint(1, 4, (400,))) % 4
    logits[1], labels[1] = torch.finfo(logits.dtype).min, -100
    criterion = RobustCrossEntropyLoss()
    assert criterion(logits, labels).isfinite()
    assert criterion.noise_rate == pytest.approx(0.2, abs=0.04)
