"""Learning the filters of a convex regulariser."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torchvision.utils import make_grid

import tvlayers
from training_examples.common.errors import InputError, require_positive
from training_examples.common.sampling import Sample
from training_examples.common.task import Task
from training_examples.restoration.task import image_scores


class FilterBank(nn.Module):
    """Filters of zero mean for grey images, which are mirrored at the border.

    Each is a direction of length one times a size. They start as the waves of the cosine basis.
    """

    def __init__(self, side: int):
        super().__init__()
        turns = torch.arange(side).outer(torch.arange(side) + 0.5) / side
        waves = (torch.pi * turns).cos()
        self.side = side
        self.directions = nn.Parameter(F.normalize(torch.kron(waves, waves)[1:]))
        self.log_sizes = nn.Parameter(torch.zeros(len(self.directions), 1))

    def taps(self) -> Tensor:
        """Return the filters, one in each row."""
        centred = self.directions - self.directions.mean(1, keepdim=True)
        return F.normalize(centred) * self.log_sizes.exp()

    def forward(self, u: Tensor) -> Tensor:
        # On a CPU the adjoint of this product is several times as fast as that of `conv2d`.
        windows = F.unfold(F.pad(u, [self.side // 2] * 4, "reflect"), self.side)
        return self.taps().expand(len(u), -1, -1).bmm(windows).unflatten(2, u.shape[2:])


class Filters(Task):
    """Denoising by ½‖u - f‖² + Σₖ lamₖ huber(filterₖ ∗ u), with all filters and weights learned.

    A filter's size sets the width of its Huber function, and its weight the slope. Training takes
    the implicit gradient after a fixed count. The scores are those of the default call, and so of
    the minimiser.

    Args:
        side: Of the filters, which must be odd. There are side² - 1 of them.
        lam: The weight that every filter starts with.
        huber: The width of the Huber function of a filter of size one.
        iterations: Of each solve in training, forward and backward.
        learning_rate: Adam's peak rate for the directions of the filters.
        log_learning_rate: The same for the logarithms of their sizes and weights.
    """

    def __init__(
        self,
        side: int = 7,
        lam: float = 0.003,
        huber: float = 0.005,
        iterations: int = 20,
        learning_rate: float = 0.015,
        log_learning_rate: float = 0.03,
    ):
        super().__init__(learning_rate, f"filters of {side}×{side} with huber={huber}")
        require_positive("model", lam=lam, huber=huber, iterations=iterations)
        require_positive("model", log_learning_rate=log_learning_rate)
        if side < 3 or side % 2 == 0:
            raise InputError(f"model.side must be odd and at least 3, got {side}")
        self.log_learning_rate, self.settings = log_learning_rate, {"side": side, "huber": huber}
        self.layer = tvlayers.Analysis(
            FilterBank(side),
            torch.full((side**2 - 1, 1, 1), lam),
            huber=huber,
            learnable=True,
            iterations=iterations,
            backward="implicit",
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["filters"] = self.settings

    @classmethod
    def trained_layer(cls, path: Path) -> tvlayers.Analysis:
        """Return the layer of a checkpoint, which then runs to the default accuracy."""
        checkpoint = torch.load(path, map_location="cpu")
        if "filters" not in checkpoint:
            raise InputError(f"{path} holds no learned filters")
        task = cls(**checkpoint["filters"])
        task.load_state_dict(checkpoint["state_dict"])
        return task.layer.replace(iterations=None, backward="unrolled")

    def parameter_groups(self) -> list[dict[str, Any]]:
        bank = self.layer.transform
        return [
            {"params": [bank.directions]},
            {"params": [bank.log_sizes, self.layer.log_lam], "lr": self.log_learning_rate},
        ]

    def forward(self, batch: Sample) -> Tensor:
        if not {"observed", "clean"} <= batch.keys() or batch["clean"].shape[1] != 1:
            raise InputError("Filters needs the data class Photographs, with clean grey images")
        layer = self.layer if self.training else self.layer.replace(iterations=None)
        return layer(batch["observed"], mask=batch.get("mask"), kernel=batch.get("kernel"))

    def training_step(self, batch: Sample) -> Tensor:
        loss = F.mse_loss(self(batch), batch["clean"])
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def pictures(self, batch: Sample) -> dict[str, Tensor]:
        bank = self.layer.transform
        taps = bank.taps().reshape(-1, 1, bank.side, bank.side)
        return {"filters": make_grid(taps, normalize=True, scale_each=True, padding=1)}

    def score(self, batch: Sample, index: int, split: str) -> None:
        self.log_scores(split, image_scores(self(batch), batch))
