"""Finding and reading images, and splitting them so that no image is in two sets."""

import hashlib
import warnings
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import grayscale_to_rgb, rgb_to_grayscale, to_dtype
from tqdm import tqdm

from training_examples.common.errors import InputError
from training_examples.common.image_files import decode, looks_like_image

T = TypeVar("T")

# Inside scikit-image's wheel, unlike many of its other samples.
_SHIPPED = {
    "train": "astronaut.png brick.png coffee.png grass.png ihc.png motorcycle_left.png rocket.jpg",
    "val": "coins.png",
    "test": "camera.png chelsea.png",
}


@dataclass(frozen=True, eq=False)
class Photo:
    path: Path
    pixels: Tensor
    """(C, H, W): uint8, which saves memory, or float32 with white at 1."""

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.pixels.numpy().tobytes()).hexdigest()[:16]


def as_float(pixels: Tensor) -> Tensor:
    return to_dtype(pixels, torch.float32, scale=True)


def read_photo(path: Path, channels: int) -> Photo:
    """Read a file upright and without alpha, as grey (1 channel) or RGB (3)."""
    values, bits, _ = decode(path)
    if values.dtype != np.uint8 or bits != 8:
        black = -(2 ** (bits - 1)) if bits and values.dtype.kind == "i" else 0
        values = (values.astype(np.float32) - black) / np.float32(2**bits - 1 if bits else 1)
        if not -1 <= values.min() <= values.max() <= 2:  # noise may overshoot [0, 1]
            raise InputError(
                f"{path}: has values from {values.min():g} to {values.max():g}; scale to [0, 1]"
            )
    pixels = torch.from_numpy(np.moveaxis(values, -1, 0).copy())
    if len(pixels) == channels:
        return Photo(path, pixels)
    if channels == 3:
        return Photo(path, grayscale_to_rgb(pixels))
    is_grey = (pixels == pixels[0]).all()  # mixing equal channels would round some values down
    return Photo(path, pixels[:1].clone() if is_grey else rgb_to_grayscale(pixels))


def image_paths(folder: Path) -> list[Path]:
    """Return the images in a folder and its subfolders, sorted."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    paths = sorted(
        path
        for path in folder.rglob("*")
        if not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and path.is_file()
        and looks_like_image(path)
    )
    if not paths:
        raise InputError(f"the folder {folder} has no images")
    return paths


def read_folder(folder: Path, channels: int) -> list[Photo]:
    """Every distinct image in a folder and its subfolders, sorted by path."""
    distinct: dict[str, Photo] = {}
    for path in tqdm(image_paths(folder), desc="Reading images", delay=2, leave=False):
        photo = read_photo(path, channels)
        first = distinct.setdefault(photo.fingerprint, photo)
        if first is not photo:
            warnings.warn(f"{path} is left out: it is a copy of {first.path}", stacklevel=2)
    return list(distinct.values())


def load_splits(
    train_dir: Path | None, test_dir: Path | None, channels: int, hold_out_every: int
) -> dict[str, list[Photo]]:
    """The ``train``, ``val`` and ``test`` images."""
    if train_dir is None:
        folder = Path(str(files("skimage") / "data"))
        splits = {
            split: [read_photo(folder / name, channels) for name in names.split()]
            for split, names in _SHIPPED.items()
        }
    else:
        splits = held_out(read_folder(train_dir, channels), train_dir, not test_dir, hold_out_every)
    if test_dir is not None:
        splits["test"] = read_folder(test_dir, channels)
    refuse_overlap(splits["test"], seen_in_training(splits))
    return splits


def held_out(items: list[T], folder: Path | None, test: bool, every: int) -> dict[str, list[T]]:
    """Split the images of a folder into ``train``, ``val`` and, if asked for, ``test``."""
    names = ["val", "test"] if test else ["val"]
    if len(items) <= len(names):
        raise InputError(
            f"the folder {folder} has {len(items)} image(s), but training, "
            f"{' and '.join(names)} need at least one each"
        )
    splits = {split: items[start::every] for start, split in enumerate(names)}
    return splits | {"train": [x for i, x in enumerate(items) if i % every >= len(names)]}


def seen_in_training(splits: dict[str, list[Photo]]) -> dict[str, str]:
    return {photo.fingerprint: str(photo.path) for photo in splits["train"] + splits["val"]}


def refuse_overlap(test: list[Photo], seen: dict[str, str]) -> None:
    for photo in test:
        if photo.fingerprint in seen:
            raise InputError(
                f"the test image {photo.path} has the same pixels as {seen[photo.fingerprint]}, "
                "which training uses; keep the two sets apart"
            )
