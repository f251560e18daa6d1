import copy
import io
import pickle
import re

import pytest
import torch
import torch.distributed.checkpoint as dcp
from support import (
    ROOT,
    assert_close,
    assert_same_state,
    least_squares,
    linear,
    network,
    regression,
    squared,
    vector,
)
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

import torch_robust_newton
from torch_robust_newton import (
    Backtracking,
    RobustAdamW,
    RobustGradientDescent,
    RobustNewton,
    RobustNewtonCG,
)
from torch_robust_newton.estimators import MedianOfMeans

X, y = regression(bad=20)
FIXTURES = ROOT / "tests/fixtures"
OPTIMIZERS = {
    "newton": RobustNewton,
    "cg": lambda tensors: RobustNewtonCG(tensors, 0.5, weight_decay=0.01),
    "descent": lambda tensors: RobustGradientDescent(tensors, 0.05),
    "blocks": lambda tensors: RobustNewton(
        tensors, estimator=MedianOfMeans(), line_search=Backtracking(slack=1.0)
    ),
}


def train(model, optimizer, steps, batches):
    for step in steps:
        rows = slice(step % batches, None, batches)
        optimizer.step(squared(model), data=(X[rows], y[rows]))


def through_a_file(model, optimizer, make_model, make_optimizer):
    file = io.BytesIO()
    torch.save((model.state_dict(), optimizer.state_dict()), file)
    file.seek(0)
    weights, state = torch.load(file)
    model = make_model()
    optimizer = make_optimizer(model.parameters())
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    return model, optimizer


COPIES = {
    "state_dict": through_a_file,
    "deepcopy": lambda model, optimizer, *_: copy.deepcopy((model, optimizer)),
    "pickle": lambda model, optimizer, *_: pickle.loads(pickle.dumps((model, optimizer))),
}


@pytest.mark.parametrize("make, batches", [(linear, 3), (network, 1), (linear, 1)])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_resumed_run_is_the_uninterrupted_one(name, make, batches):
    model = make()
    optimizer = OPTIMIZERS[name](model.parameters())
    train(model, optimizer, range(6), batches)
    copies = [duplicate(model, optimizer, make, OPTIMIZERS[name]) for duplicate in COPIES.values()]
    if batches > 1:  # no copy has the rows of earlier batches
        optimizer.load_state_dict(optimizer.state_dict())
    train(model, optimizer, range(6, 10), batches)
    for twin, resumed in copies:
        train(twin, resumed, range(6, 10), batches)
        assert torch.equal(vector(twin), vector(model))
        assert_same_state(resumed.state_dict(), optimizer.state_dict())


@pytest.mark.parametrize("lr", [1.0, 0.5])
@pytest.mark.parametrize("make", [linear, network])
def test_minimize_in_two_parts_is_minimize_in_one(make, lr):
    model = make()
    twin, heavy_tailed = copy.deepcopy(model), y + torch.randn_like(y) / torch.randn_like(y) / 10

    def run(model, optimizer, steps):
        optimizer.minimize(squared(model), data=(X, heavy_tailed), max_steps=steps)

    run(model, RobustNewton(model.parameters(), lr, l1=0.01 * (make is linear)), 2)
    first = RobustNewton(twin.parameters(), lr, l1=0.01 * (make is linear))
    run(twin, first, 1)
    twin, second = through_a_file(twin, first, make, RobustNewton)
    run(twin, second, 1)
    assert torch.equal(vector(twin), vector(model))


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_a_released_checkpoint_loads_whole_and_trains_on(version):
    saved = torch.load(FIXTURES / f"checkpoint_format_{version}.pt")
    model, state = linear(), saved["optimizer"]
    optimizer = RobustNewton(model.parameters())
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(state)
    assert state["format_version"] == version
    loaded = optimizer.state_dict()["memory"]
    old = state["memory"]
    assert all(loaded[name] == old[name] for name in ("steps", "damping", "predicted"))
    if version in (3, 4, 5):  # every number of the detector, and of the stream but for its rows
        stream = dict(old.get("stream", (None, ()))[1]) | {"window": None}
        numbers = re.findall(r"-?\d+\.\d+(?:e-\d+)?", repr([old["judgement"], stream]))
        kept = [
            torch.as_tensor(part, dtype=torch.float64).flatten()
            for part in loaded.values()
            if torch.is_tensor(part) or isinstance(part, float)
        ]
        assert numbers and set(map(float, numbers)) <= set(torch.cat(kept).tolist())
    assert optimizer.param_groups[0]["weight_decay"] == 0.01
    optimizer.step(squared(model), data=(X, y))
    assert_close(vector(model), least_squares(X[20:], y[20:], 0.01), 1e-3)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_full_state_dict_of_torch_distributed_loads_whole():
    model, twin, options = linear(), linear(), StateDictOptions(full_state_dict=True)
    optimizer, resumed = RobustNewton(model.parameters()), RobustNewton(twin.parameters())
    train(model, optimizer, range(3), 3)
    weights, state = get_state_dict(model, optimizer, options=options)
    set_state_dict(twin, resumed, model_state_dict=weights, optim_state_dict=state, options=options)
    assert_same_state(resumed.state_dict(), optimizer.state_dict())


def test_a_checkpoint_is_flat_and_holds_each_tensor_once():
    wide, model = torch.randn(600, 200, dtype=X.dtype), linear(200)
    optimizer, file = RobustNewton([{"params": [p]} for p in model.parameters()]), io.BytesIO()
    for rows in wide.split(300):
        optimizer.step(squared(model), data=(rows, rows.sum(dim=1) + torch.randn(300)))
    torch.save(state := optimizer.state_dict(), file)
    assert all(
        isinstance(part, torch.Tensor | int | float | str | None)
        for part in state["memory"].values()
    )
    assert 1 < file.tell() / state["memory"]["stream.past.hessian"].nbytes < 1.2


class PublicUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        public = [*torch_robust_newton.__all__, *torch_robust_newton.estimators.__all__]
        assert name in public or not module.startswith("torch_robust_newton")
        return super().find_class(module, name)


def test_a_pickle_names_no_private_class():
    model = linear()
    for make in (*OPTIMIZERS.values(), RobustAdamW):
        optimizer = make(model.parameters())
        train(model, optimizer, range(2), 1)
        PublicUnpickler(io.BytesIO(pickle.dumps(optimizer))).load()


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_a_released_pickle_trains_on(version):
    saved = (FIXTURES / f"optimizer_format_{version}.pickle").read_bytes()
    model, optimizer = pickle.loads(saved)
    optimizer.step(squared(model), data=(X, y))
    assert optimizer.state_dict()["memory"]["steps"] == 2
    assert_close(vector(model), least_squares(X[20:], y[20:], 0.01), 1e-3)


@pytest.mark.parametrize("folder", ["_adaptive", "_judge", "_fit"])
def test_a_released_pickle_finds_the_default_estimator(folder):
    saved = f"ctorch_robust_newton.{folder}.estimator\nAdaptiveWeights\n.".encode()
    assert pickle.loads(saved) is torch_robust_newton.AdaptiveWeights


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flat", [False, True])
def test_a_distributed_checkpoint_resumes_in_a_new_optimizer(flat, tmp_path):
    def state_of(model, optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer, options=options)))

    model, twin, options = network(), network(), StateDictOptions(flatten_optimizer_state_dict=flat)
    optimizer, resumed = RobustNewton(model.parameters(), 0.5), RobustNewton(twin.parameters())
    train(model, optimizer, range(3), 3)
    dcp.save(state_of(model, optimizer), checkpoint_id=tmp_path)
    dcp.load(state := state_of(twin, resumed), checkpoint_id=tmp_path)
    set_state_dict(
        twin,
        resumed,
        model_state_dict=state["model"],
        optim_state_dict=state["optimizer"],
        options=options,
    )
    assert_same_state(resumed.state_dict(), optimizer.state_dict())
    optimizer.load_state_dict(optimizer.state_dict())  # which drops its rows too
    for pair in ((model, optimizer), (twin, resumed)):
        train(*pair, range(3, 5), 3)
    assert torch.equal(vector(twin), vector(model))


def test_hooks_see_the_whole_state_on_its_way_out_and_in():
    model, seen = linear(), []
    optimizer, resumed = RobustNewton(model.parameters()), RobustNewton(model.parameters())
    train(model, optimizer, range(1), 1)
    whole = optimizer.state_dict()
    optimizer.register_state_dict_post_hook(lambda _, state: {"inner": state}, prepend=True)
    resumed.register_load_state_dict_pre_hook(lambda _, state: state["inner"])
    resumed.register_load_state_dict_post_hook(lambda o: seen.append(o.state_dict()), prepend=True)
    resumed.load_state_dict(optimizer.state_dict())
    assert_same_state(seen, [whole])


@pytest.mark.parametrize(
    "spoil, remedy",
    [
        (lambda state: state.update(format_version=99), "Upgrade"),
        (
            lambda state: state.pop("format_version"),
            "another kind of optimizer",
        ),
        (lambda state: state["memory"].pop("detector"), "damaged"),
        (lambda state: state["memory"].pop("steps"), "damaged"),
        (lambda state: state["param_groups"].append({"params": []}), "parameter groups"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_changes_nothing(spoil, remedy):
    model = linear()
    optimizer = RobustNewton(model.parameters())
    state = RobustNewton(model.parameters(), lr=0.1).state_dict()
    train(model, optimizer, range(1), 1)
    before = optimizer.state_dict()
    spoil(state)
    with pytest.raises(ValueError, match=remedy):
        optimizer.load_state_dict(state)
    assert_same_state(optimizer.state_dict(), before)
