"""What a run writes into its folder, trainer.default_root_dir."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.cli import SaveConfigCallback
from lightning.pytorch.loggers import TensorBoardLogger
from PIL import Image, ImageDraw
from torch import Tensor
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

from training_examples.common.errors import InputError

CHECKPOINT_NAME = "last.ckpt"
_CAPTION_HEIGHT = 14


@contextmanager
def writing(trainer: Trainer, name: str) -> Iterator[BinaryIO]:
    """Yield a stream whose content replaces a file of the run only if the block succeeds."""
    # In memory, since Pillow and NumPy overlook a short write to a file on a full disk.
    stream = io.BytesIO()
    yield stream
    path = Path(trainer.default_root_dir, name)
    partial = path.with_name(path.name + ".part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(stream.getvalue())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


class SaveConfig(SaveConfigCallback):
    """Keep the full config of ``fit``, overrides included, beside the checkpoint."""

    def save_config(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            config = self.config.clone()
            config.ckpt_path = None
            with writing(trainer, "config.yaml") as stream:
                stream.write(self.parser.dump(config, skip_none=False).encode())


class SaveLast(Checkpoint):
    """Replace the checkpoint after each epoch, so that a kill always leaves a whole one."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        path = Path(trainer.default_root_dir, CHECKPOINT_NAME)
        partial = path.with_name(path.name + ".part")
        trainer.save_checkpoint(partial, weights_only=False)  # every process must call this
        if trainer.is_global_zero:
            partial.replace(path)


class SavePictures(Callback):
    """Draw the first sample of each validation and test: as a PNG, and in TensorBoard if used."""

    def on_validation_batch_end(  # type: ignore[override]
        self, trainer: Trainer, task: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        self._draw("val", trainer, task, batch, index)

    def on_test_batch_end(  # type: ignore[override]
        self, trainer: Trainer, task: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        self._draw("test", trainer, task, batch, index)

    def _draw(self, split: str, trainer: Trainer, task: Any, batch: Any, index: int) -> None:
        if index > 0 or trainer.sanity_checking or not trainer.is_global_zero:
            return
        with trainer.precision_plugin.forward_context():
            panels = task.pictures(batch)
        picture = _side_by_side(panels)
        name = f"val-{trainer.global_step:06d}.png" if split == "val" else "test.png"
        with writing(trainer, f"pictures/{name}") as stream:
            picture.save(stream, format="PNG")
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image(split, pil_to_tensor(picture), trainer.global_step)


def _side_by_side(panels: dict[str, Tensor]) -> Image.Image:
    height, width = next(iter(panels.values())).shape[1:]
    pitch = width + 4
    picture = Image.new("RGB", (pitch * len(panels), height + _CAPTION_HEIGHT), "white")
    for column, (caption, panel) in enumerate(panels.items()):
        pixels = (255 * panel.float().clamp(0, 1)).round().to("cpu", torch.uint8)
        picture.paste(to_pil_image(pixels), (column * pitch, _CAPTION_HEIGHT))
        ImageDraw.Draw(picture).text((column * pitch + 2, 1), caption, fill="black")
    return picture
