"""However a likelihood is written, its linear predictor is found."""

import pytest
import torch
import torch.nn.functional as F
from support import DOUBLE, examined
from torch import distributions as D

from torch_robust_newton._problem.family import Kind

# Of a predictor z, the logarithm s of a dispersion, and a target y between 0 and 1.
LAWS = {
    "normal": lambda z, s, y: -D.Normal(z, s.exp()).log_prob(y),
    "quotient": lambda z, s, y: 0.5 * ((y - z) / s.exp()) ** 2 + s,
    "product": lambda z, s, y: 0.5 * ((y - z) * (-s).exp()) ** 2 + s,
    "precision": lambda z, s, y: 0.5 * ((y - z) ** 2 * (-s).exp() + s),
    "variance": lambda z, s, y: (y - z) ** 2 / (2 * s.exp() ** 2) + s.exp().log(),
    "logistic": lambda z, s, y: (u := (y - z) / s.exp()) + 2 * F.softplus(-u) + s,
    "student": lambda z, s, y: -D.StudentT(5.0, z, s.exp()).log_prob(y),
    "gamma": lambda z, s, y: -D.Gamma(s.exp(), (s - z).exp()).log_prob(y),
    "weibull": lambda z, s, y: -D.Weibull(z.exp(), s.exp()).log_prob(y),
    "beta": lambda z, s, y: -D.Beta(z.sigmoid() * s.exp(), (1 - z.sigmoid()) * s.exp()).log_prob(y),
    "counts": lambda z, s, y: -D.NegativeBinomial(s.exp(), logits=z - s).log_prob((9 * y).round()),
    "counts by odds": lambda z, s, y: (
        -D.NegativeBinomial(s.exp(), z.sigmoid()).log_prob((9 * y).round())
    ),
}
ENDINGS = {
    "plain": lambda losses, weight: losses,
    "mean": lambda losses, weight: losses / len(losses),
    "penalty": lambda losses, weight: losses + weight.square().sum() / 100,
    "both": lambda losses, weight: (losses + weight.square().sum() / 100) / len(losses),
}


@pytest.mark.parametrize("sizes", [[(3,), (), ()], [(3,), (1,), (1,)], [(5,)]], ids=str)
@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("law", LAWS)
def test_the_outputs_are_the_linear_predictor(law, ending, sizes):
    X, y = torch.randn(60, 3, dtype=DOUBLE), 0.1 + 0.8 * torch.rand(60, dtype=DOUBLE)
    tensors = [(torch.rand(size, dtype=DOUBLE) / 4).requires_grad_() for size in sizes]

    def parts():
        weight, bias, s = tensors if len(tensors) > 1 else (tensors[0][:3], *tensors[0][3:])
        return X @ weight + bias, s, weight

    def losses():
        z, s, weight = parts()
        return ENDINGS[ending](LAWS[law](z, s, y), weight)

    point = examined(tensors, losses)
    assert point.problem.likelihood.columns.tolist() == [0, 1, 2, 3]
    assert point.problem.likelihood.held_at(point.theta).family.kind is not Kind.UNKNOWN
