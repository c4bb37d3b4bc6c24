"""Learning a layer's weights, or a network that predicts them, to restore images."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torchmetrics.functional.image import structural_similarity_index_measure

import tvlayers
from examples.formulas import psnr
from training_examples.common.errors import InputError
from training_examples.common.sampling import Sample
from training_examples.common.task import Task
from training_examples.restoration.sure import sure
from tvlayers.nets import WeightMapNet

LayerName = Literal["ROF", "TV2", "TVTV2", "InfConv", "TGV", "TVStokes", "TVHs"]


@dataclass
class Maps:
    """The size of the CNN that predicts weight maps.

    Args:
        channels: Channels of the images.
        width: Feature channels.
        blocks: Residual blocks.
    """

    channels: int = 1
    width: int = 32
    blocks: int = 3


class Restoration(Task):
    """Denoising, deblurring or inpainting, whichever the data asks for.

    Args:
        layer: The model.
        options: Arguments of the layer, such as lam, iterations or norm.
        maps: Predict weight maps with a CNN of this size, in place of learning scalars.
        loss: "mse" compares with clean images; "sure" estimates that error without them.
        learning_rate: Adam's peak rate.
    """

    def __init__(
        self,
        layer: LayerName = "ROF",
        options: dict[str, Any] | None = None,
        maps: Maps | None = None,
        loss: Literal["mse", "sure"] = "mse",
        learning_rate: float = 0.1,
    ):
        arguments = {"learnable": maps is None, **(options or {})}
        try:
            tv = getattr(tvlayers, layer)(**arguments)
            net = tv if maps is None else WeightMapNet(tv, **vars(maps))
        except (TypeError, ValueError) as error:
            raise InputError(f"model: {error}") from None
        if tv.options.dims != 2:
            raise InputError("model.options.dims must be 2: the data are images")
        if not list(net.parameters()):
            raise InputError("model.options.learnable leaves nothing to learn")
        weights = "scalar weights" if maps is None else maps
        super().__init__(learning_rate, f"{tv.options.norm} {layer} with {weights}")
        self.net: nn.Module = net
        self.loss = loss

    def forward(self, batch: Sample) -> Tensor:
        try:
            return self.net(batch["observed"], mask=batch.get("mask"), kernel=batch.get("kernel"))
        except ValueError as error:  # such as a mask for a model that takes none
            raise InputError(f"model: {error}") from None

    def _check_fits(self, batch: Sample) -> None:
        if "observed" not in batch:
            raise InputError("Restoration needs the data class Photographs")
        if self.loss == "mse" and "clean" not in batch:
            raise InputError("without clean images (see data.noise), set model.loss: sure")
        if self.loss == "sure" and ("mask" in batch or "kernel" in batch):
            raise InputError("model.loss: sure is for denoising: unset data.blur and data.missing")
        if isinstance(self.net, WeightMapNet):
            if (channels := batch["observed"].shape[1]) != self.net.channels:
                raise InputError(f"model.maps.channels must equal data.channels, {channels}")
            if self.loss == "sure" and "16" in self.trainer.precision:
                raise InputError("SURE's finite difference needs trainer.precision: 32")

    def training_step(self, batch: Sample) -> Tensor:
        self._check_fits(batch)
        if self.loss == "sure":
            seed = self.global_step * self.trainer.world_size + self.global_rank
            loss = sure(self.net, batch["observed"], batch["sigma"], seed)
        else:
            loss = F.mse_loss(self(batch), batch["clean"])
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def pictures(self, batch: Sample) -> dict[str, Tensor]:
        panels = {"observed": batch["observed"][0], "restored": self(batch)[0]}
        if "clean" in batch:
            panels["clean"] = batch["clean"][0]
        if isinstance(self.net, WeightMapNet):
            maps = self.net.maps(batch["observed"], mask=batch.get("mask"))
            panels |= map_panels({name: weight[0] for name, weight in maps.items()})
        return panels

    def score(self, batch: Sample, index: int, split: str) -> None:
        self._check_fits(batch)
        scores: dict[str, Any] = {}
        if self.loss == "sure":
            scores["sure"] = sure(self.net, batch["observed"], batch["sigma"], seed=index)
        if "clean" in batch:
            scores |= image_scores(self(batch), batch)
        if not isinstance(self.net, WeightMapNet):
            names = [name for name in ("lam", "mu", "s") if hasattr(self.net, name)]
            scores |= {name: getattr(self.net, name).mean() for name in names}
        self.log_scores(split, scores)


def map_panels(maps: dict[str, Tensor]) -> dict[str, Tensor]:
    panels = {}
    for name, weight in maps.items():
        white = 2.5 * weight.mean()  # scaled to its few peaks, a map would be black
        panels[f"{name} (white: {white:.2g})"] = weight / white
    return panels


def image_scores(restored: Tensor, batch: Sample) -> dict[str, Any]:
    restored, clean = restored.float(), batch["clean"].float()
    with torch.autocast(clean.device.type, enabled=False):  # SSIM's variances need 32 bits
        return {
            "psnr": psnr(restored, clean),
            "ssim": structural_similarity_index_measure(restored, clean, data_range=1.0),
            "input_psnr": psnr(batch["observed"], clean),
        }
