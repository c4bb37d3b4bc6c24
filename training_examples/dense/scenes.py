"""Images with a dense target: depth, labels or flow. Without folders, the scenes are generated."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data import DataLoader

from training_examples.common import images
from training_examples.common.errors import InputError, require_positive
from training_examples.common.sampling import Drawn, Sample, evaluation_loader, seeded
from training_examples.dense import generated, targets
from training_examples.dense.targets import Annotated

IGNORED = -1  # the label of a pixel that does not count


class Scenes(Drawn):
    """Random crops for training, and whole scenes for validation and testing.

    Args:
        train_dir: A folder of real scenes; by default, generated ones.
        test_dir: A folder of other scenes; by default, some are held out of training.
        hold_out_every: One scene in this many is for validation, and without test_dir
            another is for testing.
        generated_scenes: How many scenes are generated if there is no train_dir.
        crop: Side of the training crops.
        batch_size: Crops per step and process.
        steps_per_epoch: Steps between validations and checkpoints.
    """

    def __init__(
        self,
        train_dir: str | None = None,
        test_dir: str | None = None,
        hold_out_every: int = 5,
        generated_scenes: int = 80,
        crop: int = 64,
        batch_size: int = 4,
        steps_per_epoch: int = 500,
    ):
        super().__init__()
        require_positive("data", crop=crop, batch_size=batch_size, steps_per_epoch=steps_per_epoch)
        counts = {"hold_out_every": hold_out_every, "generated_scenes": generated_scenes}
        for name, count in counts.items():
            if count < 3:
                raise InputError(f"data.{name} must be at least 3, got {count}")
        self.folders = _folders(train=train_dir, test=test_dir)
        self.hold_out_every, self.generated_scenes = hold_out_every, generated_scenes
        self.crop, self.batch_size, self.steps_per_epoch = crop, batch_size, steps_per_epoch
        self.seed = torch.initial_seed()

    def read(self, split: str) -> list[Annotated]:
        """Return the scenes in the folder for "train" or "test"."""
        raise NotImplementedError

    def of_generated(self, scene: generated.Scene) -> tuple[Tensor, Tensor]:
        """Return the image and the target."""
        raise NotImplementedError

    def sample(self, image: Tensor, target: Tensor) -> Sample:
        raise NotImplementedError

    def mirrored(self, target: Tensor) -> Tensor:
        return target.flip(-1)

    def setup(self, stage: str) -> None:
        found = {split: self.read(split) for split in self.folders}
        pool = found.get("train") or [self._generate(n) for n in range(self.generated_scenes)]
        self.splits = images.held_out(
            pool, self.folders.get("train"), "test" not in found, self.hold_out_every
        )
        self.splits |= {"test": found["test"]} if "test" in found else {}
        self.load_state_dict(self.state_dict())
        for photo, _ in self.splits["train"]:
            if min(photo.pixels.shape[1:]) < self.crop:
                raise InputError(
                    f"{photo.path} is smaller than the {self.crop}×{self.crop} of data.crop"
                )

    def state_dict(self) -> dict[str, Any]:
        photos = {split: [each.photo for each in part] for split, part in self.splits.items()}
        return {"seen": images.seen_in_training(photos)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        images.refuse_overlap([each.photo for each in self.splits["test"]], state_dict["seen"])

    def draw(self, number: int) -> Sample:
        photo, target = self.splits["train"][int(torch.randint(len(self.splits["train"]), ()))]
        top, left = (int(torch.randint(n - self.crop + 1, ())) for n in target.shape[1:])
        window = ..., slice(top, top + self.crop), slice(left, left + self.crop)
        image, target = images.as_float(photo.pixels[window]), target[window]
        if torch.rand(()) < 0.5:
            image, target = image.flip(-1), self.mirrored(target)
        return self.sample(image, target)

    def scored(self, split: str) -> DataLoader[Sample]:
        scenes = self.splits[split]

        def make(index: int) -> Sample:
            return self.sample(images.as_float(scenes[index].photo.pixels), scenes[index].target)

        return evaluation_loader(make, len(scenes), split)

    def _generate(self, number: int) -> Annotated:
        with seeded("scene", number):
            image, target = self.of_generated(generated.scene())
        return Annotated(images.Photo(Path(f"generated scene {number}"), image), target)


class PairedScenes(Scenes):
    """Scenes whose targets are files in a second folder, named like the images.

    Args:
        train_targets: The folder that belongs to train_dir.
        test_targets: The folder that belongs to test_dir.
    """

    def __init__(
        self, train_targets: str | None = None, test_targets: str | None = None, **kwargs: Any
    ):
        super().__init__(**kwargs)
        self.target_folders = _folders(train=train_targets, test=test_targets)
        for split in self.folders.keys() ^ self.target_folders.keys():
            raise InputError(f"data.{split}_dir and data.{split}_targets go together: set both")

    def read_target(self, path: Path) -> Tensor:
        raise NotImplementedError

    def read(self, split: str) -> list[Annotated]:
        paths = targets.partners(self.folders[split], self.target_folders[split])
        return [
            targets.annotated(photo, self.read_target(paths[photo.path]), paths[photo.path])
            for photo in images.read_folder(self.folders[split], 3)
        ]


class DepthMaps(PairedScenes):
    """A sample has ``image``, ``depth`` with NaN where unknown, and ``observed`` with its ``mask``.

    Args:
        known: The share of the observed pixels that is kept, at random.
        scale: Each observed pixel is the mean of a square with this side.
    """

    def __init__(self, known: float = 0.02, scale: int = 1, **kwargs: Any):
        super().__init__(**kwargs)
        if not 0 < known <= 1:
            raise InputError(f"data.known must be above 0 and at most 1, got {known}")
        if scale < 1 or self.crop % scale:
            raise InputError(f"data.scale must be positive and divide data.crop, got {scale}")
        self.known, self.scale = known, scale

    def read_target(self, path: Path) -> Tensor:
        return targets.read_depth(path)

    def of_generated(self, scene: generated.Scene) -> tuple[Tensor, Tensor]:
        return scene.image, scene.depth

    def sample(self, image: Tensor, target: Tensor) -> Sample:
        height, width = (n - n % self.scale for n in target.shape[1:])
        image, depth = image[:, :height, :width], target[:, :height, :width]
        observed = F.avg_pool2d(depth, self.scale)
        mask = observed.isfinite() & (torch.rand(observed.shape) < self.known)
        return {"image": image, "depth": depth, "observed": observed.where(mask, 0.0), "mask": mask}


class LabelMaps(PairedScenes):
    """A sample has ``image`` and ``labels``.

    Args:
        ignored: The labels of pixels that do not count.
        shrink: The scenes of a folder are reduced by this factor.
    """

    def __init__(self, ignored: tuple[int, ...] = (255,), shrink: int = 1, **kwargs: Any):
        super().__init__(**kwargs)
        require_positive("data", shrink=shrink)
        if shrink > 1 and not self.folders:
            raise InputError("data.shrink does not apply to generated scenes")
        self.ignored, self.shrink = torch.tensor(ignored, dtype=torch.int64), shrink

    def read_target(self, path: Path) -> Tensor:
        labels = targets.read_labels(path)
        return labels.masked_fill(torch.isin(labels, self.ignored), IGNORED).int()

    def read(self, split: str) -> list[Annotated]:
        return [self._shrunk(*each) if self.shrink > 1 else each for each in super().read(split)]

    def _shrunk(self, photo: images.Photo, labels: Tensor) -> Annotated:
        pixels, step = F.avg_pool2d(images.as_float(photo.pixels), self.shrink), self.shrink
        labels = labels[:, step // 2 :: step, step // 2 :: step]
        height, width = pixels.shape[1:]
        return Annotated(images.Photo(photo.path, pixels), labels[:, :height, :width].clone())

    def of_generated(self, scene: generated.Scene) -> tuple[Tensor, Tensor]:
        return scene.image, scene.labels.masked_fill(
            torch.isin(scene.labels, self.ignored), IGNORED
        )

    def sample(self, image: Tensor, target: Tensor) -> Sample:
        return {"image": image, "labels": target[0].long()}


class FramePairs(Scenes):
    """A sample has the grey frames ``first`` and ``second``, and ``flow`` with NaN where unknown.

    A folder has a subfolder for each pair: two images in the order of their names, and a .flo file.
    """

    def read(self, split: str) -> list[Annotated]:
        return [targets.read_pair(*paths) for paths in targets.flow_files(self.folders[split])]

    def of_generated(self, scene: generated.Scene) -> tuple[Tensor, Tensor]:
        return scene.grey_frames(), scene.flow

    def mirrored(self, target: Tensor) -> Tensor:
        return target.flip(-1) * torch.tensor([-1, 1]).view(2, 1, 1)

    def sample(self, image: Tensor, target: Tensor) -> Sample:
        return {"first": image[:1], "second": image[1:], "flow": target}


def _folders(**named: str | None) -> dict[str, Path]:
    return {split: Path(folder).expanduser() for split, folder in named.items() if folder}
