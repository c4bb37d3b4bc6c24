"""Zarr's formats 2 and 3, by zarr. Only folders on this machine are opened."""

import asyncio
import base64
import math
import struct
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from . import bare, memory, raw, tiff_texts
from .errors import Refusal
from .lazy import LazyArray, blocks, load, reported
from .picture import Picture, ReadOptions, holds, warn_of_loss
from .zarr_groups import OME_XML, Image, image_in

_COPIES = 4  # of a chunk or a shard: its values, and what each codec makes of them
_NEW_CHUNK = 2**19  # values
_CHANNEL_NAMES = ("c", "channel", "channels", "band", "bands")
_AXES, _FILL_VALUE = "_ARRAY_DIMENSIONS", "_FillValue"  # attributes that xarray writes
_LOSSLESS = ("blosc", "bz2", "crc32c", "gzip", "lz4", "lzma", "zlib", "zstd")


@dataclass(frozen=True)
class Storage(bare.Storage):
    layout: dict[str, Any] = field(default_factory=dict)  # arguments of `zarr.create_array`
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)  # path: attributes
    ome_xml: bytes = b""
    others: tuple[str, ...] = ()  # what the store holds beside the image


def read(path: Path, how: ReadOptions) -> Picture:
    import zarr
    from zarr.core.sync import sync

    store = zarr.storage.LocalStore(path, read_only=True)
    try:  # a consolidated copy of the metadata may be out of date
        top: Any = zarr.open_group(store, mode="r", use_consolidated=False)
    except (zarr.errors.ContainsArrayError, FileNotFoundError):
        top = zarr.open_array(store, mode="r")
    image = image_in(top, path)
    array, metadata = image.array, image.array.metadata.to_dict()
    if "'pickle'" in repr([metadata.get(key) for key in ("filters", "compressor", "codecs")]):
        raise Refusal("holds pickled Python objects, which are never loaded; save plain numbers")
    axis = bare.storage_for(array.shape, array.dtype, _with_channels(how, image)).channel_axis
    size = _COPIES * math.prod(array.chunks) * array.dtype.itemsize
    memory.require(size, "to decode one of its chunks", "save it with smaller chunks")

    has_xml = "OME" in image.groups and (path / OME_XML).is_file()
    xml = (path / OME_XML).read_bytes() if has_xml else b""
    storage = Storage(axis, _layout(array), image.groups, xml, image.others)
    # Each chunk is decoded once, however the parts of the solve will cut across it.
    chunks = LazyArray(array.shape, array.dtype, array.__getitem__)
    try:
        picture = storage.picture(raw.copied(chunks, array.chunks))
    finally:
        sync(_other_tasks())
    is_ome = image.is_channel is not None
    own = {
        "the OME metadata": is_ome,
        "the attributes": not is_ome and (dict(array.attrs) or any(image.groups.values())),
        "the names of the axes": not is_ome and metadata.get("dimension_names"),
    }
    lost = ["the lower resolutions"] * image.has_levels + [f"its {x!r}" for x in image.others]
    return replace(
        picture,
        colour="multichannel" if is_ome and picture.channels > 1 else picture.colour,
        is_bare=not is_ome,
        labels=image.labels,
        no_data=_no_data(array),
        own=tuple(filter(own.get, own)),
        lost=tuple(lost),
    )


async def _other_tasks() -> None:
    """Wait for the reads that an error or an interrupt has left, as asyncio would list them."""
    while others := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.gather(*others, return_exceptions=True)


def write(picture: Picture, folder: Path, quality: int | None) -> None:
    import zarr

    values, storage = bare.array_of(picture), picture.storage
    storage = storage if isinstance(storage, Storage) else Storage(None)
    layout, lost = dict(storage.layout), []
    shard = _COPIES * math.prod(layout.get("shards") or [0]) * values.itemsize
    if shard and shard > memory.left(memory.FOR_KERNELS):
        layout["shards"] = None
        lost.append("the shards, since one would not fit in --memory")
    if picture.retyped and (fill := layout.get("fill_value")) is not None:
        layout["fill_value"] = fill.item() if holds(values.dtype, fill.item()) else 0
    if picture.retyped or not isinstance(picture.storage, Storage):
        layout = _declaring(layout, picture.no_data, values.dtype)

    store = zarr.storage.LocalStore(folder)
    for name, entries in storage.groups.items():
        zarr.create_group(store, path=name, attributes=entries, zarr_format=layout["zarr_format"])
    if storage.ome_xml:
        xml, loss = tiff_texts.description_for(picture, storage.ome_xml)
        lost += [loss] if loss else []
        if xml:
            (folder / OME_XML).write_bytes(xml)
    if "chunks" not in layout:
        layout["chunks"] = _new_chunks(values.shape)
    array = zarr.create_array(store, shape=values.shape, dtype=values.dtype, **layout)
    # zarr writes in the background. One chunk at a time, on a thread that an interrupt has to wait
    # for, leaves no write running once an unfinished store is removed.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(int).result()  # the executor waits only for a thread that has fully started
        for box in reported(blocks(values.shape, 1, array.shards or array.chunks)):
            thread.submit(array.__setitem__, box, load(values, box)).result()
    warn_of_loss(lost)


def bytes_to_write(picture: Picture) -> int:
    """Return the bytes that writing takes."""
    if isinstance(picture.storage, Storage):
        return _COPIES * math.prod(picture.storage.layout["chunks"]) * picture.pixels.itemsize
    return 0


def _no_data(array: Any) -> float | None:
    """Return the value that marks missing data, by xarray's conventions.

    In format 2 that is the `fill_value` of an array whose axes xarray has named. Other writers name
    them too, and leave zero there, which marks nothing.
    """
    value = array.attrs.get(_FILL_VALUE)
    if value is None and _AXES in array.attrs:
        value = array.fill_value or None
    if isinstance(value, str):
        (value,) = struct.unpack("<d", base64.standard_b64decode(value))
    return None if value is None or math.isnan(value) else float(value)


def _declaring(layout: dict[str, Any], no_data: float | None, dtype: Any) -> dict[str, Any]:
    """Return a layout from which `_no_data` reads this value."""
    attributes = {
        name: x for name, x in layout.get("attributes", {}).items() if name != _FILL_VALUE
    }
    if no_data is None:
        return layout | {"attributes": attributes}
    if _AXES not in attributes or no_data == 0:
        as_double = base64.standard_b64encode(struct.pack("<d", no_data)).decode()
        attributes[_FILL_VALUE] = as_double if dtype.kind == "f" else int(no_data)
    return layout | {"attributes": attributes, "fill_value": dtype.type(no_data)}


def _new_chunks(shape: tuple[int, ...]) -> list[int]:
    """Halve the longest side until a chunk is small. zarr's own choice grows with the array.

    Halves divide an axis evenly. That matters here, as Zarr pads the last chunk to the full size.
    """
    sides = list(shape)
    while math.prod(sides) > _NEW_CHUNK:
        sides[sides.index(max(sides))] = math.ceil(max(sides) / 2)
    return sides


def _with_channels(how: ReadOptions, image: Image) -> ReadOptions:
    """Take the channel axis from the store, if that says which it is."""
    if image.is_channel is not None:
        axis = image.is_channel.index(True) if any(image.is_channel) else None
        return replace(how, channel_axis="none" if axis is None else axis)
    array = image.array
    given = getattr(array.metadata, "dimension_names", None) or array.attrs.get(_AXES)
    names = [str(name).lower() for name in given or ()]
    if how.channel_axis != "auto" or len(names) != array.ndim or array.ndim < 2:
        return how
    if named := [axis for axis, name in enumerate(names) if name in _CHANNEL_NAMES]:
        return replace(how, channel_axis=named[-1])
    return replace(how, channel_axis="none") if names[-1] in ("x", "y", "z") else how


def _layout(array: Any) -> dict[str, Any]:
    """Return how an array is stored, but for its filters, which may round or suit only its type."""
    metadata = array.metadata
    names = [getattr(x, "codec_id", None) or x.to_dict()["name"] for x in array.compressors]
    is_lossless = all(name.removeprefix("numcodecs.") in _LOSSLESS for name in names)
    layout = {
        "name": array.path,
        "zarr_format": metadata.zarr_format,
        "chunks": array.chunks,
        "shards": array.shards,
        "compressors": (array.compressors or None) if is_lossless else "auto",
        "fill_value": array.fill_value,
        "attributes": dict(array.attrs),
    }
    if metadata.zarr_format == 2:
        keys = {"name": "v2", "separator": metadata.dimension_separator}
        return layout | {"chunk_key_encoding": keys, "order": metadata.order}
    keys = metadata.chunk_key_encoding
    return layout | {"chunk_key_encoding": keys, "dimension_names": metadata.dimension_names}
