"""A torchvision ResNet with total-variation layers on its feature maps.

It showed no gain, and is no longer an example. It stays so that stored runs of it still open.
"""

from typing import Any, Literal

from torch import Tensor, nn
from torch.nn import functional as F
from torchmetrics.functional.classification import multiclass_accuracy
from torchvision.models.resnet import BasicBlock, ResNet
from torchvision.utils import make_grid

import tvlayers
from training_examples.common.errors import InputError, require_positive
from training_examples.common.sampling import Sample
from training_examples.common.task import Task

# "relu" is the stem's activation, before the pooling.
Stage = Literal["relu", "layer1", "layer2", "layer3"]
_CHANNELS = {"relu": 64, "layer1": 64, "layer2": 128, "layer3": 256}


class Classification(Task):
    """ResNet-10, with an ROF layer that learns one weight per channel after chosen stages.

    Args:
        tv_after: The stages to smooth; none gives the plain ResNet, from the same start.
        lam: The weight that every channel starts with.
        iterations: Iterations of each ROF layer.
        classes: Number of classes.
        learning_rate: Adam's peak rate for the ResNet.
        tv_learning_rate: The same for the logarithms of the ROF weights.
    """

    def __init__(
        self,
        tv_after: tuple[Stage, ...] = ("relu", "layer1"),
        lam: float = 0.1,
        iterations: int = 10,
        classes: int = 10,
        learning_rate: float = 0.001,
        tv_learning_rate: float = 0.03,
    ):
        stages = sorted(set(tv_after))
        super().__init__(learning_rate, f"a ResNet of {classes} classes with ROF after {stages}")
        require_positive(
            "model",
            lam=lam,
            iterations=iterations,
            classes=classes,
            tv_learning_rate=tv_learning_rate,
        )
        self.classes, self.tv_learning_rate = classes, tv_learning_rate
        self.net = ResNet(BasicBlock, [1, 1, 1, 1], num_classes=classes)
        for stage in stages:
            tv = tvlayers.ROF([lam] * _CHANNELS[stage], learnable=True, iterations=iterations)
            setattr(self.net, stage, nn.Sequential(getattr(self.net, stage), tv))

    def forward(self, grey: Tensor) -> Tensor:
        return self.net(grey.expand(-1, 3, -1, -1))

    def parameter_groups(self) -> list[dict[str, Any]]:
        named = list(self.named_parameters())
        return [
            {"params": [p for name, p in named if "log_lam" not in name]},
            {"params": [p for name, p in named if "log_lam" in name], "lr": self.tv_learning_rate},
        ]

    def training_step(self, batch: Sample) -> Tensor:
        labels = _labels(batch)
        loss = F.cross_entropy(self(batch["image"]), labels)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def pictures(self, batch: Sample) -> dict[str, Tensor]:
        """The stem's feature maps for each version of the first image."""
        panels = {}
        for name, images in _versions(batch).items():
            features = self.net.relu(self.net.bn1(self.net.conv1(images[:1].expand(-1, 3, -1, -1))))
            panels[name] = make_grid(features.transpose(0, 1).float(), normalize=True)
        return panels

    def score(self, batch: Sample, index: int, split: str) -> None:
        labels = _labels(batch)
        for name, images in _versions(batch).items():
            self.log(
                f"{split}/{name.replace('image', 'accuracy')}",
                multiclass_accuracy(self(images), labels, self.classes, average="micro"),
                prog_bar=name == "image",
                batch_size=len(labels),
                sync_dist=True,
            )


def _labels(batch: Sample) -> Tensor:
    if "label" not in batch:
        raise InputError("Classification needs data with labels, such as the class Digits")
    return batch["label"]


def _versions(batch: Sample) -> Sample:
    return {name: images for name, images in batch.items() if name != "label"}
