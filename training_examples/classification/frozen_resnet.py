"""Layers that make a frozen ImageNet classifier see through noise."""

import math
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import tvlayers
from training_examples.common.errors import InputError, require_positive
from training_examples.common.sampling import Sample
from training_examples.common.task import Task

# "act1" is the stem's activation, before the pooling.
Stage = Literal["act1", "layer1", "layer2"]
_STEPS = ("conv1", "bn1", "act1", "maxpool", "layer1", "layer2", "layer3", "layer4")
_BLUR_RADIUS = 5
_MEDIAN_OF_NORMAL = 0.6745  # of the absolute value


class GaussianBlur(nn.Module):
    """The linear rival of a layer on the input. Its width is a learned power of the noise."""

    def __init__(self, width: float = 0.6):
        super().__init__()
        self.log_width = nn.Parameter(torch.tensor(math.log(width)))
        self.power = nn.Parameter(torch.tensor(0.5))

    def forward(self, x: Tensor, noise: Tensor) -> Tensor:
        widths = (self.log_width.exp() * noise**self.power).expand(*x.shape[:2], 1, 1)
        offsets = torch.arange(-_BLUR_RADIUS, _BLUR_RADIUS + 1, device=x.device)
        taps = (-0.5 * (offsets / widths.reshape(-1, 1, 1, 1)).square()).softmax(-1)
        planes = F.pad(x, [_BLUR_RADIUS] * 4, "replicate").flatten(0, 1)
        for kernels in (taps, taps.mT):
            planes = F.conv2d(planes, kernels, groups=len(taps))
        return planes.reshape(x.shape)


class Proportional(nn.Module):
    """A layer whose weights are multiplied by each image's noise."""

    def __init__(self, layer: tvlayers.Layer):
        super().__init__()
        self.layer = layer

    def forward(self, x: Tensor, noise: Tensor) -> Tensor:
        weights = {name: getattr(self.layer, name) for name in self.layer.weight_names}
        return self.layer(x, **{name: noise * w.view(-1, 1, 1) for name, w in weights.items()})


def relative_noise(images: Tensor) -> Tensor:
    """Each image's σ over 25/255, from the median of its finest diagonal Haar coefficients."""
    detail = images.diff(dim=2).diff(dim=3)[..., ::2, ::2] / 2
    sigma = detail.abs().flatten(1).median(1).values / _MEDIAN_OF_NORMAL
    return (sigma * 255 / 25).clamp(min=0.01).view(-1, 1, 1, 1)


class FrozenResNet(Task):
    """Trains only what it inserts, so that noisy images give the clean ones' predictions.

    The loss is the Kullback-Leibler divergence from the untouched net on the clean image. What
    is inserted follows an estimate of each image's noise, and its weights are those at σ = 25.

    Args:
        backbone: A timm ResNet: its name on the Hugging Face hub, or a folder with its
            config.json and model.safetensors.
        on_input: What smooths the image: TVTV2 with coupled channels, or a Gaussian blur.
        tv_after: The stages that an ROF layer follows, with one weight per channel.
        lam: The weight that each of those channels starts with.
        iterations: Iterations of each layer.
        learning_rate: Adam's peak rate, for the logarithms of the weights.
    """

    def __init__(
        self,
        backbone: str = "timm/resnet18.a1_in1k",
        on_input: Literal["TVTV2", "blur"] | None = "TVTV2",
        tv_after: tuple[Stage, ...] = ("act1", "layer1"),
        lam: float = 0.05,
        iterations: int = 10,
        learning_rate: float = 0.1,
    ):
        stages = sorted(set(tv_after))
        inserted = f"{on_input or 'nothing'} on the input and ROF after {stages}"
        super().__init__(learning_rate, f"a frozen ResNet with {inserted}")
        require_positive("model", lam=lam, iterations=iterations)
        self.resnet = _load(backbone).requires_grad_(False).eval()
        for name in ("mean", "std"):
            values = torch.tensor(self.resnet.pretrained_cfg[name]).view(3, 1, 1)
            self.register_buffer(name, values, persistent=False)

        options: dict[str, Any] = {"learnable": True, "iterations": iterations}
        self.inserted = nn.ModuleDict()
        if on_input == "TVTV2":
            layer = tvlayers.TVTV2(0.04, 0.02, couple_channels=True, **options)
            self.inserted["input"] = Proportional(layer)
        elif on_input == "blur":
            self.inserted["input"] = GaussianBlur()
        channels = {stage["module"]: stage["num_chs"] for stage in self.resnet.feature_info}
        for stage in stages:
            self.inserted[stage] = Proportional(tvlayers.ROF([lam] * channels[stage], **options))

    def forward(self, image: Tensor, untouched: bool = False) -> Tensor:
        """The logarithms of the classes' probabilities."""
        inserted = {} if untouched else dict(self.inserted.items())
        noise = relative_noise(image)
        x = inserted["input"](image, noise) if "input" in inserted else image
        x = (x - self.get_buffer("mean")) / self.get_buffer("std")
        for step in _STEPS:
            x = getattr(self.resnet, step)(x)
            if step in inserted:
                x = inserted[step](x, noise)
        return self.resnet.forward_head(x).float().log_softmax(1)

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.inserted.parameters())}]

    def training_step(self, batch: Sample) -> Tensor:
        if not self.inserted:
            raise InputError("there is nothing to learn: set model.on_input or model.tv_after")
        reference = self._reference(batch)
        loss = _divergence(self(batch["noisy"]), reference)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def pictures(self, batch: Sample) -> dict[str, Tensor]:
        """What the ResNet is shown."""
        shown = {name: images[:1] for name, images in _levels(batch).items()}
        if "input" in self.inserted:
            shown = {
                name: self.inserted["input"](x, relative_noise(x)) for name, x in shown.items()
            }
        return {name: x[0] for name, x in shown.items()}

    def _reference(self, batch: Sample) -> Tensor:
        if "clean" not in batch or "observed" in batch:
            raise InputError("FrozenResNet needs the data class Crops")
        return self(batch["clean"], untouched=True)

    def score(self, batch: Sample, index: int, split: str) -> None:
        reference = self._reference(batch)
        for level, images in _levels(batch).items():
            found = self(images)
            agrees = found.argmax(1) == reference.argmax(1)
            scores = {
                f"{split}/divergence_{level}": _divergence(found, reference),
                f"{split}/agreement_{level}": agrees.float().mean(),
            }
            self.log_dict(scores, batch_size=len(images), sync_dist=True)


def _divergence(found: Tensor, reference: Tensor) -> Tensor:
    return F.kl_div(found, reference, reduction="batchmean", log_target=True)


def _levels(batch: Sample) -> Sample:
    return {name: images for name, images in batch.items() if name != "clean"}


def _load(backbone: str) -> Any:
    import timm  # slow to import, and no other example needs it

    folder = Path(backbone).expanduser()
    source = f"local-dir:{folder}" if folder.is_dir() else f"hf-hub:{backbone}"
    try:
        net = timm.create_model(source, pretrained=True)
    except Exception as error:  # the hub's client, timm and safetensors each have their own
        cause = str(error).strip().partition("\n")[0]
        where = "the folder" if folder.is_dir() else "the hub's model"
        raise InputError(f"model.backbone: {where} {backbone} cannot be loaded: {cause}") from None
    if not isinstance(net, timm.models.ResNet):
        raise InputError(f"model.backbone must be a ResNet, got a {type(net).__name__}")
    return net.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
