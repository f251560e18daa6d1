"""Awkward targets that are all right are learned as well as under torch's own loss."""

import copy

import pytest
import torch
from torch import nn

from torch_robust_newton.nn import RobustBCEWithLogitsLoss, RobustCrossEntropyLoss, RobustMSELoss


def rare_positives(X):
    return (X[:, :1] * X[:, 1:2] > 1).float()


def rare_tags(X):
    return (X[:, :3] > torch.tensor([0.0, 1.5, 2.0])).float()


def rare_class(X):
    return (X[:, 0] > 0).long().masked_fill(X[:, 1:3].norm(dim=1) < 0.25, 2)


def mostly_zeros(X):
    return (X[:, :1] > 0.85) * (3 + X[:, 1:2])


def rare_region(X):
    return X[:, :1] + 4 * (X[:, 1:2] > 1.8) + 0.2 * torch.randn(len(X), 1)


def skewed(X):
    return X[:, :1] + torch.randn(len(X), 1).mul(0.8).exp()


@pytest.mark.parametrize(
    "targets_of, outputs, ours, theirs",
    [
        (rare_positives, 1, RobustBCEWithLogitsLoss, nn.BCEWithLogitsLoss),
        (rare_tags, 3, RobustBCEWithLogitsLoss, nn.BCEWithLogitsLoss),
        (rare_class, 3, RobustCrossEntropyLoss, nn.CrossEntropyLoss),
        (mostly_zeros, 1, RobustMSELoss, nn.MSELoss),
        (rare_region, 1, RobustMSELoss, nn.MSELoss),
        (skewed, 1, RobustMSELoss, nn.MSELoss),
    ],
)
def test_the_test_loss_is_that_of_plain_training(targets_of, outputs, ours, theirs):
    X, model = (
        torch.randn(6000, 4),
        nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, outputs)),
    )
    y, scores = targets_of(X), []
    batches = [rows for _ in range(12) for rows in torch.randperm(3000).split(100)]
    for twin, criterion in (copy.deepcopy(model), ours()), (model, theirs()):
        optimizer = torch.optim.AdamW(twin.parameters(), 0.01)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, len(batches))
        for rows in batches:
            optimizer.zero_grad()
            criterion(twin(X[rows]), y[rows]).backward()
            optimizer.step()
            schedule.step()
        scores.append(theirs()(twin(X[3000:]), y[3000:]).item())
    assert scores[0] < 1.15 * scores[1]


def test_a_class_that_the_model_rejects_keeps_its_gradient_and_is_named():
    logits, criterion = 8 * torch.randn(1000, 4), RobustCrossEntropyLoss(reduction="none")
    logits[:, 3] = -30
    labels = logits.argmax(dim=1).masked_fill(torch.arange(1000) < 200, 3)
    with pytest.warns(UserWarning, match="nearly all labels of class 3"):
        losses = criterion(logits, labels)
    plain = nn.functional.cross_entropy(logits, labels, reduction="none")
    assert criterion.noise_rate > 0.1 and losses[:200].sum() > 0.99 * plain[:200].sum()


def test_a_tied_target_that_is_set_aside_is_named():
    outputs = 100 + torch.randn(1000)
    targets = (outputs + torch.randn(1000)).masked_fill(torch.arange(1000) < 200, 0)
    with pytest.warns(UserWarning, match="targets of exactly 0"):
        RobustMSELoss()(outputs, targets)


def test_a_model_that_knows_half_the_classes_goes_on_to_learn_the_rest():
    layers = []
    for before, after in (1, 4), (4, 8):
        layers += [nn.Conv2d(before, after, 3, padding=1), nn.BatchNorm2d(after)]
        layers += [nn.ReLU(), nn.MaxPool2d(2)]
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(72, 64), nn.ReLU(), nn.Linear(64, 10))
    truth = torch.randint(10, (128,))
    X = torch.randn(10, 1, 14, 14)[truth] + torch.randn(128, 1, 14, 14)
    criterion, optimizer = RobustCrossEntropyLoss(), torch.optim.AdamW(model.parameters())
    for _ in range(160):
        optimizer.zero_grad()
        criterion(model(X), truth.where(torch.rand(128) > 0.3, truth.roll(1))).backward()
        optimizer.step()
    assert (model(X).argmax(dim=1) == truth).float().mean() > 0.95
