"""Photographs with noise, blur or missing pixels."""

import math
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data import DataLoader
from torchvision.transforms import v2

from examples.formulas import gaussian_kernel
from training_examples.common import images
from training_examples.common.errors import InputError, require_positive
from training_examples.common.sampling import Drawn, Sample, evaluation_loader, seeded


class Photographs(Drawn):
    """Random crops for training, and whole images for validation and testing.

    A sample has ``observed`` and ``sigma``, and where they exist ``clean``, ``mask``, ``kernel``.

    Args:
        train_dir: A folder of images; by default, photographs that scikit-image ships.
        test_dir: A folder of other images; by default, some are held out of training.
        hold_out_every: One image in this many is for validation, and without test_dir
            another is for testing.
        channels: 1 reads images as grey, 3 as RGB.
        sigma: Standard deviation of the Gaussian noise, on a scale of 0 to 255.
        noise: "fresh" draws noise for each crop. "once" makes one noisy copy of each training
            image and discards the clean one. "given" says that the files are noisy already.
        blur: Standard deviation of a circular Gaussian blur, in pixels.
        missing: Share of the pixels that is dropped at random.
        crop: Side of the training crops.
        batch_size: Crops per step and process.
        steps_per_epoch: Steps between validations and checkpoints.
        workers: Processes that prepare the crops.
        sigma_range: The least and the greatest noise level, between which each training crop
            draws its own. Validation and testing keep to sigma.
        uneven: Share of the training crops whose noise level varies from pixel to pixel, with the
            place or with the brightness. ``sigma`` is then a map in every training crop.
        zoom: Half of the training crops are magnified, by a factor of up to this. That stands in
            for pictures that are softer than the photographs.
    """

    def __init__(
        self,
        train_dir: str | None = None,
        test_dir: str | None = None,
        hold_out_every: int = 20,
        channels: Literal[1, 3] = 1,
        sigma: float = 25.0,
        noise: Literal["fresh", "once", "given"] = "fresh",
        blur: float = 0.0,
        missing: float = 0.0,
        crop: int = 64,
        batch_size: int = 8,
        steps_per_epoch: int = 100,
        workers: int = 0,
        sigma_range: tuple[float, float] | None = None,
        uneven: float = 0.0,
        zoom: float = 1.0,
    ):
        super().__init__()
        require_positive(
            "data", sigma=sigma, crop=crop, batch_size=batch_size, steps_per_epoch=steps_per_epoch
        )
        if hold_out_every < 3:
            raise InputError(f"data.hold_out_every must be at least 3, got {hold_out_every}")
        if not 0 <= missing < 1:
            raise InputError(f"data.missing must be at least 0 and below 1, got {missing}")
        if not 0 <= blur <= (crop - 1) / 6:
            raise InputError(f"data.blur must be between 0 and a sixth of data.crop, got {blur}")
        if workers < 0:
            raise InputError(f"data.workers must not be negative, got {workers}")
        if noise != "fresh" and (blur or missing):
            raise InputError("data.blur and data.missing need data.noise: fresh")
        if sigma_range and not 0 < sigma_range[0] <= sigma_range[1] < math.inf:
            raise InputError(f"data.sigma_range must be positive and rise, got {list(sigma_range)}")
        if sigma_range and noise != "fresh":
            raise InputError("data.sigma_range needs data.noise: fresh")
        if not 0 <= uneven <= 1:
            raise InputError(f"data.uneven must be between 0 and 1, got {uneven}")
        if uneven and not sigma_range:
            raise InputError("data.uneven needs data.sigma_range")
        if not 1 <= zoom <= crop:
            raise InputError(f"data.zoom must be between 1 and data.crop, got {zoom}")
        if zoom > 1 and noise != "fresh":
            raise InputError("data.zoom needs data.noise: fresh, as it would magnify the noise too")
        if noise == "given" and train_dir is None:
            raise InputError("data.noise: given needs data.train_dir, a folder of noisy images")
        self.train_dir = Path(train_dir).expanduser() if train_dir else None
        self.test_dir = Path(test_dir).expanduser() if test_dir else None
        self.hold_out_every, self.channels = hold_out_every, channels
        self.sigma, self.noise, self.missing = sigma / 255, noise, missing
        self.sigma_range, self.uneven, self.zoom = sigma_range, uneven, zoom
        self.kernel = gaussian_kernel(blur) if blur else None
        self.crop, self.batch_size = crop, batch_size
        self.steps_per_epoch, self.workers = steps_per_epoch, workers
        self.seed = torch.initial_seed()
        self.augment = v2.Compose(
            [v2.RandomCrop(crop), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()]
        )

    def setup(self, stage: str) -> None:
        self.splits = images.load_splits(
            self.train_dir, self.test_dir, self.channels, self.hold_out_every
        )
        # SSIM's window has 11 pixels.
        whole_side = max(11, 0 if self.kernel is None else len(self.kernel))
        for split, photos in self.splits.items():
            side, reason = (self.crop, "data.crop") if split == "train" else (whole_side, "scoring")
            for photo in photos:
                if min(photo.pixels.shape[1:]) < side:
                    raise InputError(f"{photo.path} is smaller than the {side}×{side} of {reason}")
        self.sources = [photo.pixels for photo in self.splits["train"]]
        if self.noise == "once":
            with seeded(self.seed, "once"):
                self.sources = [self._degrade(images.as_float(x))["observed"] for x in self.sources]

    def state_dict(self) -> dict[str, Any]:
        return {"seen": images.seen_in_training(self.splits)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # The checkpoint may come from other folders than the config names now.
        images.refuse_overlap(self.splits["test"], state_dict["seen"])

    def draw(self, number: int) -> Sample:
        source = self.sources[int(torch.randint(len(self.sources), ()))]
        crop = images.as_float(self.augment(source))
        if torch.rand(()) < 0.5:
            crop = crop.mT
        if self.zoom > 1 and torch.rand(()) < 0.5:
            crop = _magnified(crop, self.zoom ** float(torch.rand(())))
        if self.sigma_range:
            sigma = torch.empty(()).uniform_(*self.sigma_range) / 255
            if self.uneven:
                varies = torch.rand(()) < self.uneven
                sigma = sigma * (_noise_profile(crop) if varies else torch.ones_like(crop[:1]))
            return self._degrade(crop, sigma)
        return self._degrade(crop) if self.noise == "fresh" else self._as_observed(crop)

    def scored(self, split: str) -> DataLoader[Sample]:
        photos = self.splits[split]
        prepare = self._as_observed if self.noise == "given" else self._degrade
        return evaluation_loader(
            lambda i: prepare(images.as_float(photos[i].pixels)), len(photos), split
        )

    def _as_observed(self, image: Tensor) -> Sample:
        return {"observed": image, "sigma": torch.tensor(self.sigma)}

    def _degrade(self, clean: Tensor, sigma: Tensor | None = None) -> Sample:
        sigma = torch.tensor(self.sigma) if sigma is None else sigma
        blurred = clean if self.kernel is None else _convolve(clean, self.kernel)
        observed = blurred + sigma * torch.randn(clean.shape)
        sample = {"observed": observed, "sigma": sigma, "clean": clean}
        if self.kernel is not None:
            sample["kernel"] = self.kernel[None]
        if self.missing:
            sample["mask"] = torch.rand(1, *clean.shape[1:]) >= self.missing
            sample["observed"] = sample["observed"] * sample["mask"]
        return sample


def _magnified(crop: Tensor, factor: float) -> Tensor:
    """Return the middle of a crop, enlarged to the crop's size."""
    larger = F.interpolate(crop[None], scale_factor=factor, mode="bicubic")[0]
    return v2.functional.center_crop(larger, list(crop.shape[1:]))


def _noise_profile(clean: Tensor) -> Tensor:
    """Draw a map of the noise's level, with a root mean square of 1.

    Half of the maps are smooth fields. In the others the variance grows with the brightness, as
    that of counted photons does. The brightness is blurred, since a user's map comes from a noisy
    image, and the net must not learn to read fine detail from it.
    """
    if torch.rand(()) < 0.5:
        variance = F.interpolate(torch.randn(1, 1, 3, 3), clean.shape[1:], mode="bicubic")[0].exp()
    else:
        brightness = F.avg_pool2d(clean.mean(0, True), 5, 1, 2, count_include_pad=False)
        variance = brightness.clamp(min=0) + torch.empty(()).uniform_(0.02, 0.2)
    return (variance / variance.mean()).sqrt()


def _convolve(image: Tensor, kernel: Tensor) -> Tensor:
    size, centre = image.shape[-2:], len(kernel) // 2
    spectrum = torch.fft.rfft2(image) * torch.fft.rfft2(kernel, s=size)
    return torch.fft.irfft2(spectrum, s=size).roll((-centre, -centre), (-2, -1))
