"""Awkward models. Each entry builds a float64 model with one output, and 40 rows of input."""

import pytest
import torch
from torch import nn

ROWS = 40


class Apply(nn.Module):
    """`function(x, *parts)` as a module."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x):
        return self.function(x, *self.parts)


class OldStyleSine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, slope):
        return slope * ctx.saved_tensors[0].cos()


def mlp(*middle):
    return nn.Sequential(nn.Linear(3, 3), *middle, nn.Tanh(), nn.Linear(3, 1))


def recurrent(kind):
    return Apply(lambda x, rnn, out: out(rnn(x)[0][:, -1]), kind(2, 2, batch_first=True), out(2))


def out(width):
    return nn.Linear(width, 1)


def attention():
    layer = nn.MultiheadAttention(2, 1, batch_first=True)
    return Apply(lambda x, f, g: g(f(x, x, x, need_weights=False)[0].mean(1)), layer, out(2))


def tied():
    first, second = nn.Linear(3, 3), nn.Linear(3, 3)
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), out(3))


def shared():
    layer = nn.Linear(3, 3)
    return nn.Sequential(layer, nn.Tanh(), layer, nn.Tanh(), out(3))


def frozen():
    model = mlp()
    model[0].requires_grad_(False)
    return model


def channels_last():
    model = nn.Sequential(nn.Conv2d(2, 2, 2), nn.Tanh(), nn.Flatten(), out(8))
    return model.to(memory_format=torch.channels_last)


def transposed():
    model = mlp()
    model[0].weight = nn.Parameter(model[0].weight.detach().T)
    return model


def pooled_convolution():
    return nn.Sequential(nn.Conv1d(4, 1, 1), nn.Tanh(), nn.AdaptiveAvgPool1d(1), nn.Flatten())


TABLE, SEQUENCES, IMAGES, TOKENS = (ROWS, 3), (ROWS, 4, 2), (ROWS, 2, 3, 3), None
MODELS = {
    "linear": (lambda: out(3), TABLE),
    "mlp": (mlp, TABLE),
    "relu in place": (lambda: mlp(nn.ReLU(inplace=True)), TABLE),
    "conv": (channels_last, IMAGES),
    "pooled conv": (pooled_convolution, SEQUENCES),
    "embedding": (lambda: nn.Sequential(nn.Embedding(5, 2), nn.Tanh(), out(2)), TOKENS),
    "sparse embedding": (
        lambda: nn.Sequential(nn.Embedding(5, 2, sparse=True), nn.Tanh(), out(2)),
        TOKENS,
    ),
    "embedding alone": (lambda: nn.Embedding(5, 1), TOKENS),
    "layer norm": (lambda: mlp(nn.LayerNorm(3)), TABLE),
    "attention": (attention, SEQUENCES),
    "gru": (lambda: recurrent(nn.GRU), SEQUENCES),
    "lstm": (lambda: recurrent(nn.LSTM), SEQUENCES),
    "tied": (tied, TABLE),
    "shared": (shared, TABLE),
    "frozen": (frozen, TABLE),
    "unused": (lambda: Apply(lambda x, used, _: used(x), mlp(), out(2)), TABLE),
    "transposed": (transposed, TABLE),
    "skip": (lambda: Apply(lambda x, f, g: f(x) + g(x), mlp(), out(3)), TABLE),
    "dropout": (lambda: mlp(nn.Dropout(0.2)), TABLE),
    "batch norm in eval": (lambda: mlp(nn.BatchNorm1d(3)).eval(), TABLE),
    "batch norm": (lambda: mlp(nn.BatchNorm1d(3)), TABLE),
    "conv with batch norm": (lambda: nn.Sequential(nn.BatchNorm2d(2), *channels_last()), IMAGES),
    "custom function": (lambda: mlp(Apply(OldStyleSine.apply)), TABLE),
    "requires_grad_ inside": (
        lambda: Apply(lambda x, f: f(x.clone().requires_grad_()), mlp()),
        TABLE,
    ),
    "torchscript": (lambda: scripted(mlp().double()), TABLE),
    "torchscript linear": (lambda: scripted(out(3).double()), TABLE),
    "compiled": (lambda: torch.compile(mlp(), backend="aot_eager"), TABLE),
}


def scripted(model):
    if not hasattr(torch.jit, "script"):
        pytest.skip("this torch has no TorchScript")
    return torch.jit.script(model)


def build(name):
    make, shape = MODELS[name]
    X = torch.randint(5, (ROWS,)) if shape is None else torch.randn(shape, dtype=torch.float64)
    return make().double(), X


class Counting(nn.Linear):
    def __init__(self):
        super().__init__(3, 1, dtype=torch.float64)
        self.register_buffer("in_place", torch.tensor(0))
        self.register_buffer("rebound", torch.tensor(0))

    def forward(self, x):
        self.in_place += 1
        self.rebound = self.rebound + 1
        return super().forward(x)
