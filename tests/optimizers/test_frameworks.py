"""The recipes for Lightning and Accelerate, with the real libraries."""

import pytest
import torch
from support import assert_close, least_squares, linear, regression, squared, vector
from torch.utils.data import DataLoader, TensorDataset

from torch_robust_newton import RobustAdamW, RobustNewton

X, y = regression(n=400, bad=40)
CLEAN_FIT = least_squares(X[40:], y[40:])


def batches():
    return DataLoader(TensorDataset(X, y), batch_size=200, shuffle=True)


def lightning_parts(is_manual, folder, epochs, make=RobustNewton):
    lightning = pytest.importorskip("lightning")

    class Regression(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer, self.automatic_optimization = linear(), not is_manual

        def training_step(self, batch):
            if not is_manual:
                return squared(self.layer)(*batch).mean()
            return self.optimizers().step(closure=lambda: squared(self.layer)(*batch))

        def configure_optimizers(self):
            return make(self.parameters())

    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=epochs, default_root_dir=folder, **quiet
    )
    return Regression(), trainer


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_lightning_with_manual_optimization_and_its_checkpoints(tmp_path):
    module, trainer = lightning_parts(True, tmp_path, 1)
    trainer.fit(module, batches())
    assert_close(vector(module), CLEAN_FIT, 0.02)
    path = trainer.checkpoint_callback.best_model_path
    module, trainer = lightning_parts(True, tmp_path, 2)
    trainer.fit(module, batches(), ckpt_path=path)
    assert trainer.optimizers[0].state_dict()["memory"]["steps"] == trainer.global_step == 4


def test_lightning_with_automatic_optimization_is_pointed_to_manual(tmp_path):
    module, trainer = lightning_parts(False, tmp_path, 1)
    before = vector(module)
    with pytest.raises(RuntimeError, match="automatic_optimization = False"):
        trainer.fit(module, batches())
    assert torch.equal(vector(module), before)


def test_accelerate():
    accelerator = pytest.importorskip("accelerate").Accelerator(cpu=True)
    model = linear()
    inner = RobustNewton(model.parameters())
    model, optimizer, loader = accelerator.prepare(model, inner, batches())
    for batch in loader:
        optimizer.step(lambda batch=batch: squared(model)(*batch))
    assert_close(vector(model), CLEAN_FIT, 0.02)
    assert len(inner.report.weights) == 200


def adamw(tensors):
    return RobustAdamW(tensors, 0.2, betas=(0.5, 0.9), weight_decay=0)


def test_adamw_under_lightning(tmp_path):
    module, trainer = lightning_parts(True, tmp_path, 25, adamw)
    trainer.fit(module, batches())
    assert_close(vector(module), CLEAN_FIT, 0.2)


def test_adamw_under_accelerate():
    accelerator, model = pytest.importorskip("accelerate").Accelerator(cpu=True), linear()
    model, optimizer, loader = accelerator.prepare(model, adamw(model.parameters()), batches())
    for batch in [*loader] * 25:
        optimizer.step(lambda batch=batch: squared(model)(*batch))
    assert_close(vector(model), CLEAN_FIT, 0.2)


def test_accelerates_accumulation_which_skips_the_closure_is_warned_of():
    accelerate, model = pytest.importorskip("accelerate"), linear()
    accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2)
    model, optimizer = accelerator.prepare(model, adamw(model.parameters()))
    with pytest.warns(UserWarning, match="torch_robust_newton.nn"):
        for _ in range(2):
            with accelerator.accumulate(model):
                optimizer.step(lambda: squared(model)(X, y))
