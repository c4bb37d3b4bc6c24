"""Learning the edge weights of TV-L¹ optical flow, through its solves."""

import math
from typing import Literal

import torch
from torch import Tensor, nn
from torchvision.utils import flow_to_image

import tvlayers
from examples.optical_flow import LAM, optical_flow
from training_examples.common.errors import InputError
from training_examples.common.sampling import Sample
from training_examples.common.task import Task
from training_examples.dense.refinement import Corrector, errors, known_mean
from training_examples.restoration.task import map_panels
from tvlayers.nets import WeightMapNet


class Flow(Task):
    """The flow of examples/optical_flow.py. The loss is the mean end-point error.

    Args:
        cnn: What a CNN does with the first frame: it predicts a map of "weights" for the solves,
            or as the control adds a "correction" to their result. Without, one weight is learned.
        learning_rate: Adam's peak rate. That of the one weight is ten times as high.
    """

    def __init__(
        self, cnn: Literal["weights", "correction"] | None = "weights", learning_rate: float = 0.002
    ):
        super().__init__(learning_rate, f"an optical flow with a CNN for {cnn or 'nothing'}")
        self.tenth_of_log_lam = nn.Parameter(torch.tensor(math.log(LAM) / 10))
        self.gains = (
            WeightMapNet(tvlayers.ROF(1.0), width=24, blocks=2) if cnn == "weights" else None
        )
        self.corrector = Corrector(2, 1) if cnn == "correction" else None

    def lam(self, first: Tensor) -> Tensor:
        lam = (10 * self.tenth_of_log_lam).exp()
        return lam * self.gains.maps(first)["lam"] if self.gains else lam

    def forward(self, batch: Sample) -> Tensor:
        if "flow" not in batch:
            raise InputError("Flow needs the data class FramePairs")
        flow = optical_flow(batch["first"], batch["second"], self.lam(batch["first"]))
        return self.corrector(flow, batch["first"]) if self.corrector else flow

    def _error(self, batch: Sample) -> Tensor:
        return known_mean(errors(self(batch), batch["flow"]), batch["flow"])

    def training_step(self, batch: Sample) -> Tensor:
        loss = self._error(batch)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def score(self, batch: Sample, index: int, split: str) -> None:
        self.log_scores(split, {"epe": self._error(batch), "lam": self.lam(batch["first"]).mean()})

    def pictures(self, batch: Sample) -> dict[str, Tensor]:
        first = batch["first"]
        flows = [optical_flow(first, batch["second"]), self(batch), batch["flow"].nan_to_num()]
        colours = flow_to_image(torch.cat(flows).float()) / 255  # together, for one scale
        panels = {"first": first[0]} | dict(
            zip(("untrained", "result", "truth"), colours, strict=True)
        )
        return panels | (map_panels({"lam": self.lam(first)[0]}) if self.gains else {})
