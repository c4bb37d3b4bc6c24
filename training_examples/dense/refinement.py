"""Small nets for depth and for segmentation, which end in a `Refiner` or in its control."""

from pathlib import Path
from typing import Literal
from zipfile import is_zipfile

import torch
from matplotlib import colormaps
from torch import Tensor, nn
from torch.nn import functional as F
from torchmetrics.classification import MulticlassJaccardIndex

from training_examples.common.errors import InputError, require_positive
from training_examples.common.sampling import Sample
from training_examples.common.task import Task
from training_examples.dense.scenes import IGNORED
from tvlayers.nets import Refiner, UNet
from tvlayers.nets._evidence import feature_count, gather

Head = Literal["refiner", "corrector"]
NEAR = 2  # pixels from a boundary
_REACH = 8.0  # an output of one corrects by so many typical steps between neighbours


class Corrector(nn.Module):
    """The control: a Refiner's CNN, on the same evidence, adds its output to the prediction."""

    def __init__(self, channels: int, guide_channels: int, width: int = 16):
        super().__init__()
        self.counts = channels, guide_channels
        self.cnn = UNet(feature_count(*self.counts), channels, width, blocks=1)

    def forward(self, x: Tensor, guide: Tensor, mask: Tensor | None = None) -> Tensor:
        seen = gather(x, guide, mask, *self.counts)
        return seen.start + _REACH * seen.roughness * self.cnn(seen.features)


def _head(head: Head | None, channels: int, guide_channels: int, lam: float) -> nn.Module | None:
    if head == "refiner":
        return Refiner(channels, guide_channels, lam=lam)
    return Corrector(channels, guide_channels) if head else None


class Depth(Task):
    """A CNN completes or enlarges a depth map with the help of a photograph. The loss is L¹.

    Args:
        head: What follows that CNN: a Refiner, the control with no layer, or nothing.
        width: Feature channels of the first CNN.
        learning_rate: Adam's peak rate.
    """

    def __init__(
        self, head: Head | None = "refiner", width: int = 24, learning_rate: float = 0.002
    ):
        super().__init__(learning_rate, f"a depth net of width {width} and {head or 'no head'}")
        require_positive("model", width=width)
        self.net = Corrector(1, 3, width)
        self.head = _head(head, 1, 4, lam=0.3)

    def forward(self, batch: Sample) -> Tensor:
        depth, guide = self._first_stage(batch)
        return self.head(depth, guide) if self.head else depth

    def _first_stage(self, batch: Sample) -> tuple[Tensor, Tensor]:
        """Return the depth, and as a guide the photograph with the places of the measurements."""
        if "depth" not in batch:
            raise InputError("Depth needs the data class DepthMaps")
        depth = self.net(batch["observed"], batch["image"], batch["mask"])
        measured = F.interpolate(batch["mask"].to(depth.dtype), depth.shape[2:])
        return depth, torch.cat([batch["image"], measured], 1)

    def training_step(self, batch: Sample) -> Tensor:
        loss = known_mean(errors(self(batch), batch["depth"]), batch["depth"])
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def score(self, batch: Sample, index: int, split: str) -> None:
        error, truth = errors(self(batch), batch["depth"]), batch["depth"]
        scores = {"mae": known_mean(error, truth), "rmse": known_mean(error**2, truth).sqrt()}
        self.log_scores(split, scores)

    def pictures(self, batch: Sample) -> dict[str, Tensor]:
        found, truth = self(batch)[0], batch["depth"][0]
        known = truth[truth.isfinite()]
        observed = batch["observed"].where(batch["mask"], torch.nan)
        depths = {"observed": F.interpolate(observed, truth.shape[1:])[0], "result": found}
        panels = {"image": batch["image"][0]} | {
            name: coloured((x - known.min()) / (known.max() - known.min()), "viridis")
            for name, x in (depths | {"truth": truth}).items()
        }
        return panels | _maps_of(self.head, *self._first_stage(batch))


class Segmentation(Task):
    """A CNN gives logits at a quarter of the image's size, and its head takes them to full size.

    Args:
        head: A Refiner, the control with no layer, or bilinear interpolation alone.
        classes: Number of classes.
        width: Feature channels of the first convolution.
        start_from: The checkpoint of a run without a head, whose net training starts from.
        learning_rate: Adam's peak rate.
    """

    def __init__(
        self,
        head: Head | None = "refiner",
        classes: int = 5,
        width: int = 16,
        start_from: str | None = None,
        learning_rate: float = 0.006,
    ):
        headless = f"a net of width {width} for {classes} classes"
        super().__init__(learning_rate, f"{headless} and a {head}" if head else headless)
        require_positive("model", width=width)
        if classes < 2:
            raise InputError(f"model.classes must be at least 2, got {classes}")
        self.classes, self.start_from, self.headless = classes, start_from, headless
        self.fine = nn.Sequential(_block(3, width, stride=2), _block(width, 2 * width, stride=2))
        self.coarse = nn.Sequential(
            _block(2 * width, 4 * width, stride=2),
            _block(4 * width, 4 * width, dilation=2),
            _block(4 * width, 2 * width, dilation=4),
        )
        self.classifier = nn.Sequential(
            _block(2 * width, 2 * width), nn.Conv2d(2 * width, classes, 1)
        )
        self.head = _head(head, classes, 3, lam=2.0)
        self.iou = MulticlassJaccardIndex(classes, ignore_index=IGNORED)

    def setup(self, stage: str) -> None:
        if stage != "fit" or self.start_from is None:
            return
        path = Path(self.start_from).expanduser()
        saved = torch.load(path, "cpu", weights_only=True) if is_zipfile(path) else {}
        if saved.get("architecture") != self.headless:
            raise InputError(f"model.start_from: {path} is no checkpoint of {self.headless} alone")
        self.load_state_dict(self.state_dict() | saved["state_dict"])

    def forward(self, image: Tensor) -> Tensor:
        logits = self._first_stage(image)
        return self.head(logits, image) if self.head else _resized(logits, image)

    def _first_stage(self, image: Tensor) -> Tensor:
        fine = self.fine((image - 0.5).contiguous(memory_format=torch.channels_last))
        return self.classifier(fine + _resized(self.coarse(fine), fine)).contiguous()

    def _labels(self, batch: Sample) -> Tensor:
        if "labels" not in batch:
            raise InputError("Segmentation needs the data class LabelMaps")
        if (largest := int(batch["labels"].max())) >= self.classes:
            raise InputError(f"found the label {largest}: raise model.classes, or set data.ignored")
        return batch["labels"]

    def training_step(self, batch: Sample) -> Tensor:
        labels = self._labels(batch)
        total = F.cross_entropy(self(batch["image"]), labels, ignore_index=IGNORED, reduction="sum")
        loss = total / (labels != IGNORED).sum().clamp(min=1)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def score(self, batch: Sample, index: int, split: str) -> None:
        labels, found = self._labels(batch), self(batch["image"]).max(1).indices
        for name, counted in {"accuracy": labels != IGNORED, "near": near_boundary(labels)}.items():
            count = int(counted.sum())  # as the weight of this image in the mean
            share = (found == labels)[counted].sum() / max(count, 1)
            self.log(f"{split}/{name}", share, prog_bar=True, batch_size=count, sync_dist=True)
        self.iou.update(found, labels)
        self.log(f"{split}/iou", self.iou, batch_size=1)

    def pictures(self, batch: Sample) -> dict[str, Tensor]:
        image, truth = batch["image"], batch["labels"].where(batch["labels"] != IGNORED, torch.nan)
        labels = {"result": self(image).argmax(1), "truth": truth}
        panels = {name: coloured(x[:1] / (self.classes - 1), "turbo") for name, x in labels.items()}
        return {"image": image[0]} | panels | _maps_of(self.head, self._first_stage(image), image)


def errors(found: Tensor, truth: Tensor) -> Tensor:
    """Return the length of each pixel's error, which is zero where the truth is NaN."""
    squares = (found - truth).where(truth.isfinite(), 0.0).square().sum(1, keepdim=True)
    return (squares + 1e-12).sqrt()


def known_mean(values: Tensor, truth: Tensor) -> Tensor:
    return values.sum() / truth[:, 0].isfinite().sum().clamp(min=1)


def near_boundary(labels: Tensor) -> Tensor:
    """Tell which pixels have one of another class within NEAR pixels along both axes."""

    def largest(x: Tensor) -> Tensor:
        return F.max_pool2d(
            x.float().masked_fill(labels == IGNORED, -torch.inf), 2 * NEAR + 1, 1, NEAR
        )

    return (largest(labels) > -largest(-labels)) & (labels != IGNORED)


def coloured(values: Tensor, colours: str) -> Tensor:
    """Turn (1, H, W) in [0, 1] into RGB. NaN becomes black."""
    return torch.from_numpy(colormaps[colours](values[0].detach().float().cpu()))[..., :3].movedim(
        -1, 0
    )


def _maps_of(head: nn.Module | None, x: Tensor, guide: Tensor) -> dict[str, Tensor]:
    if not isinstance(head, Refiner):
        return {}
    maps = head.maps(x[0], guide[0])
    shown = {"confidence": maps["confidence"], "weight": maps["lam_0"].minimum(maps["lam_1"])}
    return {name: x / (x + x.median()) for name, x in shown.items()}  # they span decades


def _block(inputs: int, outputs: int, stride: int = 1, dilation: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, dilation, dilation, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU())


def _resized(x: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(x, like.shape[2:], mode="bilinear")
