"""The command line: LightningCLI, with one folder per run."""

import sys
import warnings
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger

from training_examples.common.callbacks import CHECKPOINT_NAME, SaveConfig, SaveLast, SavePictures
from training_examples.common.config_files import ConfigParser
from training_examples.common.errors import InputError
from training_examples.common.task import Task

# The modules with models and data, whose classes a config may name without their paths.
_MODULES = (
    "classification.crops",
    "classification.digits",
    "classification.frozen_resnet",
    "classification.task",
    "dense.flow",
    "dense.refinement",
    "dense.scenes",
    "reconstruction.scans",
    "reconstruction.task",
    "restoration.denoising",
    "restoration.filters",
    "restoration.photographs",
    "restoration.task",
)


class TrainingCLI(LightningCLI):
    """Run ``fit``, ``validate`` or ``test`` with these arguments, or else those of the process."""

    def __init__(self, args: list[str] | None = None):
        for module in _MODULES:
            import_module(f"training_examples.{module}")
        self._first_word = (sys.argv[1:] if args is None else args)[:1]
        super().__init__(
            Task,
            subclass_mode_model=True,
            args=args,
            parser_class=ConfigParser,
            parser_kwargs={"prog": "python -m training_examples"},
            seed_everything_default=0,
            trainer_defaults={
                "default_root_dir": "runs/default",
                "callbacks": [SavePictures(), SaveLast()],
                "num_sanity_val_steps": 0,
                "log_every_n_steps": 10,
            },
            save_config_callback=SaveConfig,
            save_config_kwargs={"save_to_log_dir": False},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Offer only the command that was named, if one was, as each parser is slow to build."""
        offered = {name: x for name, x in LightningCLI.subcommands().items() if name != "predict"}
        return {name: offered[name] for name in self._first_word if name in offered} or offered

    def parse_arguments(self, parser: Any, args: Any) -> None:
        super().parse_arguments(parser, args)
        config = self.config[self.config.subcommand]
        if config.get("data") is None:
            raise InputError("the config has no data section")
        config.ckpt_path = _choose_checkpoint(
            self.config.subcommand, config.ckpt_path, Path(config.trainer.default_root_dir or ".")
        )

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:
            if isinstance(error.__cause__, InputError):  # jsonargparse buries it in a page of types
                raise error.__cause__ from None
            raise

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        config = self.config_init[self.config.subcommand].trainer
        callbacks = config.callbacks or []
        callbacks = callbacks if isinstance(callbacks, list) else [callbacks]
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if config.enable_progress_bar is not False and not has_bar:
            # Where rich is installed Lightning takes its bar, which shows nothing in a log file.
            kwargs["callbacks"] = [*callbacks, TQDMProgressBar()]
        if config.logger is None:
            kwargs["logger"] = CSVLogger(config.default_root_dir or ".", name="logs")
        return super().instantiate_trainer(**kwargs)


def _choose_checkpoint(command: str, asked: str | Path | None, folder: Path) -> str | None:
    """Never train over a run by accident, and never score an untrained model."""
    last = folder / CHECKPOINT_NAME
    if command == "fit" and asked is None and last.exists():
        raise InputError(
            f"{folder} already holds a run: resume it with --ckpt_path last, "
            "or choose another --trainer.default_root_dir"
        )
    if command == "fit" and asked in (None, "last") and not last.exists():
        return None
    path = last if asked is None or asked == "last" else Path(asked)
    if not path.is_file():
        raise InputError(f"there is no checkpoint {path}: run fit first, or set --ckpt_path")
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not a checkpoint, or is cut short")
    return str(path)


def main(args: list[str] | None = None) -> TrainingCLI:
    # Crops are cut from images in memory, so Lightning's advice to add workers does not apply.
    warnings.filterwarnings("ignore", ".*does not have many workers")
    warnings.filterwarnings("ignore", ".*in eval mode at the start")  # as a frozen net should be
    try:
        return TrainingCLI(args)
    except InputError as error:
        sys.exit(f"error: {error}")
