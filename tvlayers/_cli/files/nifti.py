"""NIfTI-1 and NIfTI-2, by nibabel. The axes are reversed, to (..., k, j, i) as in a TIFF stack."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from .errors import FileWarning, Refusal
from .picture import Picture, ReadOptions

SIGNATURE = rb".{344}n\+1\0|.{4}n\+2\0"
DTYPES = (
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    "float32",
    "float64",
)
_MAX_SIDE_OF_VERSION_1 = 2**15 - 1
_FLOAT32_LEVELS = 2**20  # so many from zero, each can still be told from the next
_CIFTI_INTENTS, _CIFTI_EXTENSION = range(3000, 3100), 32
_LABEL_INTENTS, _MESH_INTENTS = (1002, 1003), (1008, 1009)


@dataclass(frozen=True)
class Storage:
    header: Any
    slope: float  # a value is slope * stored + intercept
    intercept: float


def read(stream: BinaryIO, how: ReadOptions) -> Picture:
    import nibabel

    is_version_2 = stream.read(8)[4:] == b"n+2\0"
    kind: Any = nibabel.Nifti2Image if is_version_2 else nibabel.Nifti1Image
    image = kind.from_stream(stream)
    header, proxy = image.header, image.dataobj
    intent = int(header["intent_code"])
    if intent in _CIFTI_INTENTS or _CIFTI_EXTENSION in header.extensions.get_codes():
        raise Refusal(
            "is CIFTI, a list of vertices and voxels and no grid; "
            "`wb_command -cifti-separate` takes its volume out as NIfTI"
        )
    if intent in _MESH_INTENTS:
        raise Refusal("holds the points or triangles of a surface, which are no grid")
    if proxy.dtype.name not in DTYPES:
        raise Refusal(f"holds {header.get_value_label('datatype')} values, not real numbers")
    how.check_size(math.prod(image.shape))
    values = np.asarray(proxy.get_unscaled())
    stream.read()  # gzip checks its sum only at the end
    storage = Storage(header, float(proxy.slope), float(proxy.inter))
    if _is_scaled(storage):
        few_levels = (
            values.itemsize <= 2 and abs(storage.intercept / storage.slope) < _FLOAT32_LEVELS
        )
        values = values.astype(np.float64) * storage.slope + storage.intercept
        values = values.astype(np.float32) if few_levels else values
    sides = image.shape[:3] if image.shape[2:3] != (1,) else image.shape[:2]
    while values.ndim > len(sides) and values.shape[len(sides)] == 1:
        values = values.squeeze(len(sides))  # a single slice is an image, not a volume
    # The standard lets a size be zero where it is not known.
    spacing = [abs(float(size)) for size in header.get_zooms()[: len(sides)]]
    is_placed = header["sform_code"] or header["qform_code"]
    return Picture(
        values.T[..., None],
        "grey",
        measured=True,
        labels=intent in _LABEL_INTENTS,
        affine=image.affine[:3, [*reversed(range(len(sides))), 3]] if is_placed else None,
        spacing=tuple(size if 0 < size < math.inf else 1.0 for size in reversed(spacing)),
        storage=storage,
        own=("the NIfTI header with its voxel size and orientation",),
    )


def write(picture: Picture, stream: BinaryIO, quality: int | None) -> None:
    import nibabel

    values, storage = picture.pixels[..., 0].T, picture.storage
    if not isinstance(storage, Storage):
        fits = max(values.shape) <= _MAX_SIDE_OF_VERSION_1
        storage = Storage((nibabel.Nifti1Header if fits else nibabel.Nifti2Header)(), 1, 0)
        storage.header.set_data_shape(values.shape)
    header, dtype, keeps_scale = storage.header.copy(), values.dtype, False
    if _is_scaled(storage) and not picture.retyped:
        dtype = header.get_data_dtype()
        if (stored := _unscaled(values, storage, dtype)) is not None:
            values, keeps_scale = stored, True
        else:  # nibabel fits new ones to floats that it is to store as integers
            message = f"the result needs a new slope and intercept to fit in {dtype.name}"
            warnings.warn(message, FileWarning, stacklevel=1)
    if picture.part == "signed":
        header["cal_min"] = header["cal_max"] = 0  # the input's window would show nothing
    kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    image: Any = kind(values.reshape(header.get_data_shape()), None, header, dtype=dtype)
    if keeps_scale:
        image.header.set_slope_inter(storage.slope, storage.intercept)
    image.to_stream(stream)


def _unscaled(values: np.ndarray, storage: Storage, dtype: np.dtype) -> np.ndarray | None:
    """Return the numbers to store under the input's slope and intercept, if `dtype` holds them."""
    stored = (values - storage.intercept) / storage.slope
    if dtype.kind != "f":
        stored, limits = np.rint(stored), np.iinfo(dtype)
        if float(stored.min()) < limits.min or float(stored.max()) > limits.max:
            return None
    return stored.astype(dtype)


def _is_scaled(storage: Storage) -> bool:
    return (storage.slope, storage.intercept) != (1, 0)
