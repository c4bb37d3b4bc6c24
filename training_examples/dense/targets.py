"""Finding and reading what belongs to an image: a depth map, a map of labels, or a flow."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from training_examples.common.errors import InputError
from training_examples.common.image_files import decode
from training_examples.common.images import Photo, as_float, image_paths, read_photo

_FLO_MARK = b"PIEH"
_UNKNOWN_FLOW = 1e9  # and above, in Middlebury's files


class Annotated(NamedTuple):
    photo: Photo
    target: Tensor


def annotated(photo: Photo, target: Tensor, path: Path) -> Annotated:
    own, theirs = (f"{x.shape[2]}×{x.shape[1]}" for x in (photo.pixels, target))
    if own != theirs:
        raise InputError(f"{photo.path} has {own} pixels, but {path} has {theirs}")
    return Annotated(photo, target)


def partners(images: Path, targets: Path) -> dict[Path, Path]:
    """Pair the files of two folders by name, less the ending that all names in a folder share."""
    own, theirs = image_paths(images), image_paths(targets)
    for trim in (False, True):
        found = dict(zip(_names(theirs, targets, trim), theirs, strict=True))
        pairs = {path: found.get(x) for path, x in zip(own, _names(own, images, trim), strict=True)}
        if len(found) < len(theirs):
            raise InputError(f"{targets} has files whose names differ only in their format")
        if all(pairs.values()):
            return {path: target for path, target in pairs.items() if target}
    alone = next(path for path, target in pairs.items() if target is None)
    raise InputError(f"{alone} has no file of a matching name in {targets}")


def _names(paths: list[Path], folder: Path, trim: bool) -> list[str]:
    names = [str(path.relative_to(folder).with_suffix("")) for path in paths]
    while trim and all(names) and len({name[-1] for name in names}) == 1:
        names = [name[:-1] for name in names]
    return names


def read_depth(path: Path) -> Tensor:
    """Return (1, H, W) in the file's own units, with NaN where it holds zero or no number."""
    values = decode(path).pixels
    if not np.array_equal(values.min(-1), values.max(-1), equal_nan=True):
        raise InputError(f"{path}: a depth map has one value per pixel, and no colours")
    depth = torch.from_numpy(values[None, ..., 0].astype(np.float32))
    if not (known := depth.isfinite() & (depth != 0)).any():
        raise InputError(f"{path}: no depth is known, as every pixel is zero or not finite")
    return depth.where(known, torch.nan)


def read_labels(path: Path) -> Tensor:
    """Return (1, H, W). Pillow reads it, since the classes may be the indices of a palette."""
    try:
        with Image.open(path) as image:
            values = np.array(image)
    except OSError as error:
        raise InputError(f"{path}: {error}") from None
    if values.ndim != 2 or values.dtype.kind not in "biu":
        raise InputError(f"{path}: labels must be the numbers of classes, in grey or in a palette")
    return torch.from_numpy(values[None].astype(np.int64))


def read_flow(path: Path) -> Tensor:
    """Return (2, H, W) from a Middlebury .flo file, with NaN where the flow is unknown."""
    raw = path.read_bytes()
    width, height = (int.from_bytes(raw[start : start + 4], "little") for start in (4, 8))
    if raw[:4] != _FLO_MARK or len(raw) != 12 + 8 * width * height:
        raise InputError(f"{path} is not a .flo file, or is cut short")
    values = np.frombuffer(raw, "<f4", offset=12).astype(np.float32).reshape(height, width, 2)
    flow = torch.from_numpy(values).movedim(-1, 0)
    return flow.where(flow.abs().amax(0) < _UNKNOWN_FLOW, torch.nan)


def read_pair(first: Path, second: Path, flow: Path) -> Annotated:
    """Return the two grey frames as the channels of one image, and their flow."""
    truth = read_flow(flow)
    frames = [annotated(read_photo(path, 1), truth, flow).photo for path in (first, second)]
    return Annotated(Photo(first, torch.cat([as_float(each.pixels) for each in frames])), truth)


def flow_files(folder: Path) -> list[tuple[Path, Path, Path]]:
    """Find the two frames and the flow in each subfolder that has a .flo file."""
    found: list[tuple[Path, Path, Path]] = []
    for flow in sorted(folder.rglob("[!.]*.[fF][lL][oO]")):
        frames = image_paths(flow.parent)
        if len(frames) != 2 or (found and found[-1][0] == frames[0]):
            raise InputError(f"{flow.parent} must hold exactly two frames and one .flo file")
        found.append((frames[0], frames[1], flow))
    if not found:
        raise InputError(f"{folder} has no .flo files")
    return found
