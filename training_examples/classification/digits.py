"""The handwritten digits that scikit-learn ships (Alpaydin and Kaynak, UCI repository).

Only the stored runs of `classification.py` need them.
"""

import torch
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader
from torchvision.transforms import v2

from training_examples.common.errors import InputError, require_positive
from training_examples.common.sampling import Drawn, Sample, evaluation_loader

_SPLITS = {"train": slice(0, 1100), "val": slice(1100, 1297), "test": slice(1297, None)}


class Digits(Drawn):
    """1,797 digits of 8×8 pixels, enlarged. Training images are clean.

    A sample has ``image`` and ``label``; for scoring also ``image_sigma_S`` for each noise level.

    Args:
        size: Side of the enlarged images.
        test_sigmas: Noise levels to score at, on a scale of 0 to 255.
        batch_size: Images per step and process.
        steps_per_epoch: Steps between validations and checkpoints.
    """

    def __init__(
        self,
        size: int = 32,
        test_sigmas: tuple[int, ...] = (25, 50, 100),
        batch_size: int = 32,
        steps_per_epoch: int = 100,
    ):
        super().__init__()
        require_positive("data", size=size, batch_size=batch_size, steps_per_epoch=steps_per_epoch)
        if any(sigma <= 0 for sigma in test_sigmas):
            raise InputError(f"data.test_sigmas must be positive, got {list(test_sigmas)}")
        self.size, self.test_sigmas = size, test_sigmas
        self.batch_size, self.steps_per_epoch = batch_size, steps_per_epoch
        self.seed = torch.initial_seed()
        self.shift = v2.RandomCrop(size, padding=size // 16)

    def setup(self, stage: str) -> None:
        digits = load_digits()
        images = torch.from_numpy(digits.images).float()[:, None] / 16
        images = v2.functional.resize(images, [self.size, self.size])
        labels = torch.from_numpy(digits.target).long()
        self.splits = {split: (images[part], labels[part]) for split, part in _SPLITS.items()}

    def draw(self, number: int) -> Sample:
        images, labels = self.splits["train"]
        index = int(torch.randint(len(images), ()))
        return {"image": self.shift(images[index]), "label": labels[index]}

    def scored(self, split: str) -> DataLoader[Sample]:
        images, labels = self.splits[split]

        def make(index: int) -> Sample:
            image, noise = images[index], torch.randn(images.shape[1:]) / 255
            noisy = {f"image_sigma_{sigma}": image + sigma * noise for sigma in self.test_sigmas}
            return {"image": image, **noisy, "label": labels[index]}

        return evaluation_loader(make, len(images), split, self.batch_size)
