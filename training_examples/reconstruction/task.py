"""Learning a layer's weights, or a network that predicts them, to reconstruct scans."""

import copy
import statistics
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional as F

import tvlayers
from examples.formulas import psnr
from training_examples.common.errors import InputError
from training_examples.common.sampling import Sample
from training_examples.common.task import Task
from training_examples.reconstruction.scans import Scans
from training_examples.restoration.task import Maps
from tvlayers.nets import WeightMapNet


class Reconstruction(Task):
    """``layer(measured, operator=physics)``, with maps predicted from a first solution.

    Args:
        layer: The model.
        options: Arguments of the layer, such as lam, iterations, fidelity or bounds.
        maps: Predict weight maps with a CNN of this size, in place of learning scalars.
        learning_rate: Adam's peak rate.
    """

    def __init__(
        self,
        layer: Literal["ROF", "TV2", "TVTV2", "InfConv", "TGV"] = "ROF",
        options: dict[str, Any] | None = None,
        maps: Maps | None = None,
        learning_rate: float = 0.1,
    ):
        try:
            tv = getattr(tvlayers, layer)(**{"learnable": maps is None, **(options or {})})
            net = None if maps is None else WeightMapNet(tv, **vars(maps))
        except (TypeError, ValueError) as error:
            raise InputError(f"model: {error}") from None
        weights = "scalar weights" if maps is None else maps
        super().__init__(learning_rate, f"{layer} with {weights}, for scans")
        self.layer, self.net = tv, net
        self._physics: list[Any] = []  # in a list, which keeps it out of the checkpoint

    def setup(self, stage: str) -> None:
        scans = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(scans, Scans):
            raise InputError("Reconstruction needs the data class MRI or CT")
        if self.net is not None and self.net.channels != scans.channels:
            raise InputError(f"model.maps.channels must be {scans.channels} for these scans")
        self._physics = [copy.deepcopy(scans.physics).to(self.trainer.strategy.root_device)]

    def forward(self, batch: Sample) -> Tensor:
        return self.layer(batch["measured"], operator=self._physics[0], **self._maps(batch))

    def training_step(self, batch: Sample) -> Tensor:
        loss = F.mse_loss(self(batch), batch["clean"])
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def pictures(self, batch: Sample) -> dict[str, Tensor]:
        images = {"plain": batch["plain"], "restored": self(batch), "clean": batch["clean"]}
        panels = {name: x[0].norm(dim=0, keepdim=True) for name, x in images.items()}
        return panels | {name: x[0] / x[0].max() for name, x in self._maps(batch).items()}

    def _maps(self, batch: Sample) -> dict[str, Tensor]:
        if self.net is None:
            return {}
        with torch.no_grad():  # its edges are far clearer than the plain reconstruction's
            first = self.layer(batch["measured"], operator=self._physics[0])
        return self.net.maps(first)

    def score(self, batch: Sample, index: int, split: str) -> None:
        clean = batch["clean"]
        scores: dict[str, Any] = {
            "psnr": _mean_psnr(self(batch), clean),
            "plain_psnr": _mean_psnr(batch["plain"], clean),
        }
        if self.net is None:
            scores |= {name: getattr(self.layer, name).mean() for name in self.layer.weight_names}
        for name, value in scores.items():
            shown = name == "psnr"
            self.log(
                f"{split}/{name}", value, prog_bar=shown, batch_size=len(clean), sync_dist=True
            )


def _mean_psnr(images: Tensor, clean: Tensor) -> float:
    """The mean over the images. Two channels are one complex number."""
    errors = (images - clean).norm(dim=1)
    return statistics.fmean(psnr(error, torch.zeros_like(error)) for error in errors)
