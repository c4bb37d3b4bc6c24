"""Crops of colour photographs, clean and noisy, for a classifier. There are no labels."""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data import DataLoader
from torchvision.transforms import v2

from training_examples.common import images
from training_examples.common.errors import InputError, require_positive
from training_examples.common.sampling import Drawn, Sample, evaluation_loader


class Crops(Drawn):
    """A sample has ``clean``, and ``noisy`` for training or else ``sigma_S`` for each level.

    Args:
        train_dir: A folder of images; by default, photographs that scikit-image ships.
        hold_out_every: One image in this many is for validation, and another for testing.
        shrink: The photographs are reduced by this factor, so that a crop holds whole objects.
        crop: Side of the crops.
        sigmas: Noise levels to score at, on a scale of 0 to 255. Each training crop draws its
            level between the least and the greatest.
        scored_crops: Crops of each held-out photograph.
        batch_size: Crops per step and process.
        steps_per_epoch: Steps between validations and checkpoints.
    """

    def __init__(
        self,
        train_dir: str | None = None,
        hold_out_every: int = 5,
        shrink: int = 2,
        crop: int = 128,
        sigmas: tuple[int, ...] = (0, 25, 50),
        scored_crops: int = 3,
        batch_size: int = 4,
        steps_per_epoch: int = 100,
    ):
        super().__init__()
        require_positive("data", shrink=shrink, crop=crop, scored_crops=scored_crops)
        require_positive("data", batch_size=batch_size, steps_per_epoch=steps_per_epoch)
        if hold_out_every < 3:
            raise InputError(f"data.hold_out_every must be at least 3, got {hold_out_every}")
        if not sigmas or min(sigmas) < 0:
            raise InputError(f"data.sigmas must be levels of 0 or more, got {list(sigmas)}")
        self.train_dir = Path(train_dir).expanduser() if train_dir else None
        self.hold_out_every, self.shrink, self.crop = hold_out_every, shrink, crop
        self.sigmas, self.scored_crops = sigmas, scored_crops
        self.batch_size, self.steps_per_epoch = batch_size, steps_per_epoch
        self.seed = torch.initial_seed()
        self.cut = v2.Compose([v2.RandomCrop(crop * shrink), v2.RandomHorizontalFlip()])

    def setup(self, stage: str) -> None:
        self.splits = images.load_splits(self.train_dir, None, 3, self.hold_out_every)
        side = self.crop * self.shrink
        for photo in (photo for photos in self.splits.values() for photo in photos):
            if min(photo.pixels.shape[1:]) < side:
                raise InputError(f"{photo.path} is smaller than data.crop × data.shrink = {side}")

    def _crop_of(self, photo: images.Photo) -> Tensor:
        crop = images.as_float(self.cut(photo.pixels))
        return F.avg_pool2d(crop, self.shrink)

    def draw(self, number: int) -> Sample:
        photos = self.splits["train"]
        clean = self._crop_of(photos[int(torch.randint(len(photos), ()))])
        sigma = torch.empty(()).uniform_(min(self.sigmas), max(self.sigmas))
        return {"clean": clean, "noisy": clean + sigma / 255 * torch.randn(clean.shape)}

    def scored(self, split: str) -> DataLoader[Sample]:
        photos = self.splits[split]

        def make(index: int) -> Sample:
            clean = self._crop_of(photos[index % len(photos)])
            noise = torch.randn(clean.shape) / 255
            return {"clean": clean} | {f"sigma_{s}": clean + s * noise for s in self.sigmas}

        return evaluation_loader(make, len(photos) * self.scored_crops, split, self.batch_size)
