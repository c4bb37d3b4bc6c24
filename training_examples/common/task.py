"""What the examples' Lightning modules share: the optimiser and a guard on checkpoints."""

from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from training_examples.common.errors import InputError, require_positive
from training_examples.common.sampling import Sample


class Task(LightningModule):
    """Adam, with a learning rate that rises for a tenth of the run and then falls to zero."""

    def __init__(self, learning_rate: float, architecture: str):
        super().__init__()
        require_positive("model", learning_rate=learning_rate)
        self.learning_rate = learning_rate
        self.architecture = architecture

    def pictures(self, batch: Sample) -> dict[str, Tensor]:
        """Named (C, H, W) panels of one size, with values in [0, 1]."""
        raise NotImplementedError

    def score(self, batch: Sample, index: int, split: str) -> None:
        """Logs the scores of one batch of "val" or "test"."""
        raise NotImplementedError

    def log_scores(self, split: str, scores: dict[str, Any]) -> None:
        """Log the scores of one image, so that an epoch's mean is the usual mean over images."""
        for name, value in scores.items():
            shown = name in ("psnr", "sure", "mae", "epe")
            self.log(f"{split}/{name}", value, prog_bar=shown, batch_size=1, sync_dist=True)

    def validation_step(self, batch: Sample, batch_idx: int) -> None:
        self.score(batch, batch_idx, "val")

    def test_step(self, batch: Sample, batch_idx: int) -> None:
        self.score(batch, batch_idx, "test")

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.parameters())}]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        steps = self.trainer.max_steps
        if steps < 1:
            raise InputError("the learning-rate schedule needs a positive trainer.max_steps")
        adam = torch.optim.Adam(
            self.parameter_groups(),
            self.learning_rate,
            betas=(0.9, 0.99),
            fused=not self.trainer.gradient_clip_val,  # Lightning cannot clip it in mixed precision
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(adam, partial(_rise_and_fall, steps=steps))
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["architecture"] = self.architecture

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # TGV would load the weights of TVTV2 without complaint: their names are the same.
        saved = checkpoint.get("architecture", "another program's model")
        if saved != self.architecture:
            raise InputError(
                f"the checkpoint holds {saved}, but the config builds {self.architecture}; "
                "use the config.yaml beside the checkpoint"
            )


def _rise_and_fall(step: int, steps: int) -> float:
    return max(0.0, min(1.0, (step + 1) / (0.1 * steps), (steps - step) / (0.9 * steps)))
