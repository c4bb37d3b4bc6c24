"""Training the nets that `tvlayers.nets.pretrained` returns."""

from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from training_examples.common.callbacks import writing
from training_examples.common.errors import InputError
from training_examples.common.sampling import Sample
from training_examples.common.task import Task, _rise_and_fall
from training_examples.restoration.muon import Muon
from training_examples.restoration.task import image_scores, map_panels
from tvlayers.nets import DenoisingNet, pretrained


class Denoising(Task):
    """A DenoisingNet, which is told each crop's noise level. It is saved as weights.npz too.

    Args:
        channels: 1 for grey, 3 for RGB.
        start_from: One of the pretrained nets; by default, random parameters.
        learning_rate: Muon's peak rate.
        weight_decay: The share of the parameters that a step removes, over the rate.
        settling: The weight in the loss of the squared distance to a solve three times as long.
            It keeps the net to energies that its few iterations do minimise.
    """

    def __init__(
        self,
        channels: Literal[1, 3] = 1,
        start_from: Literal["grey", "colour"] | None = None,
        learning_rate: float = 0.012,
        weight_decay: float = 0.03,
        settling: float = 0.0,
    ):
        super().__init__(learning_rate, f"a DenoisingNet of {channels} channel(s)")
        for name, value in {"weight_decay": weight_decay, "settling": settling}.items():
            if not value >= 0:
                raise InputError(f"model.{name} must not be negative, got {value}")
        if (start_from, channels) == ("colour", 1):
            raise InputError("model.start_from: colour needs model.channels: 3")
        self.weight_decay, self.settling = weight_decay, settling
        self.net = DenoisingNet(channels, draft=True)
        if start_from:
            start = pretrained(1 if start_from == "grey" else 3)
            state = start.state_dict()
            self.net.load_state_dict(state if start.channels == channels else _in_colour(state))

    def forward(self, batch: Sample) -> Tensor:
        if batch.keys() != {"observed", "sigma", "clean"}:
            raise InputError("Denoising needs clean Photographs, without data.blur or data.missing")
        if (channels := batch["observed"].shape[1]) != self.net.channels:
            raise InputError(f"model.channels must equal data.channels, {channels}")
        return self.net(batch["observed"], batch["sigma"])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        steps = self.trainer.max_steps
        if steps < 1:
            raise InputError("the learning-rate schedule needs a positive trainer.max_steps")
        muon = Muon(self.parameters(), self.learning_rate, self.weight_decay)
        schedule = torch.optim.lr_scheduler.LambdaLR(muon, partial(_rise_and_fall, steps=steps))
        return {"optimizer": muon, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Sample) -> Tensor:
        loss = self.loss(batch)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def loss(self, batch: Sample) -> Tensor:
        layer, solves = self.net.layer, []
        with layer.register_forward_hook(lambda _, *call: solves.append(call), with_kwargs=True):
            errors = (self(batch) - batch["clean"]).square()
        sigma = batch["sigma"].reshape(len(errors), 1, *batch["sigma"].shape[2:] or (1, 1))
        if self.settling:
            (((f,), maps, u),) = solves  # in units of sigma's root mean square
            longer = layer.replace(iterations=3 * (layer.options.iterations or 0))
            drift = (longer(f, **maps) - u).square()
            errors = errors + self.settling * sigma.square().mean((2, 3), keepdim=True) * drift
        return (errors / sigma).mean()  # errors grow about as sigma does

    def score(self, batch: Sample, index: int, split: str) -> None:
        self.log_scores(split, image_scores(self(batch), batch))

    def on_train_end(self) -> None:
        if self.trainer.is_global_zero and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            state = self.net.state_dict()
            arrays: dict[str, Any] = {name: x.float().cpu().numpy() for name, x in state.items()}
            with writing(self.trainer, "weights.npz") as stream:
                np.savez(stream, **arrays)

    def pictures(self, batch: Sample) -> dict[str, Tensor]:
        images = {"observed": batch["observed"], "restored": self(batch), "clean": batch["clean"]}
        lam = self.net.maps(batch["observed"], batch["sigma"])["lam"]
        return {name: x[0] for name, x in images.items()} | map_panels({"lam": lam[0, :1]})


def _in_colour(grey: dict[str, Tensor]) -> dict[str, Tensor]:
    """A colour net that reads only the brightness, and gives all channels the grey net's maps."""
    colour = dict(grey)
    for name, x in grey.items():
        if name.endswith("stem.weight"):
            colour[name] = torch.cat([x, 0 * x, 0 * x], 1)
        elif ".head." in name:
            colour[name] = torch.cat([x] * 3)
    return colour
