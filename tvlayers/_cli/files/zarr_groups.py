"""Finds the one image in a Zarr store: an array, a group's only array, or an OME-Zarr image.

OME-Zarr is specified at ngff.openmicroscopy.org. Version 0.4 keeps its metadata among a group's
attributes, and 0.5 under the attribute "ome".
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .errors import Refusal

OME_XML = "OME/METADATA.ome.xml"  # which bioformats2raw writes beside the images
_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
_OLD_AXES = "tczyx"  # of versions that do not list theirs
_MOST_NAMED = 3


@dataclass(frozen=True)
class Image:
    array: Any
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)  # path: attributes for a result
    is_channel: list[bool] | None = None  # for each axis, in OME-Zarr
    labels: bool = False
    has_levels: bool = False  # lower resolutions
    others: tuple[str, ...] = ()  # the paths of all else that the store holds


def is_store(path: Path) -> bool:
    """Tell whether a folder has Zarr's metadata. This needs no zarr package."""
    return any("zarr_format" in _json(path / name) for name in _METADATA_FILES)


def store_around(path: Path) -> Path | None:
    """Return the outermost Zarr store that a path lies in, if any."""
    return next(filter(is_store, reversed(path.parents)), None)


def is_level_of_labels(path: Path) -> bool:
    """Tell whether an array is one resolution of an OME-Zarr label image."""
    group = path.resolve().parent
    attributes = _json(group / "zarr.json").get("attributes") or _json(group / ".zattrs")
    return "image-label" in _ome(attributes)


def image_in(node: Any, root: Path) -> Image:
    """Return the image at or below a node of the store at `root`."""
    if not hasattr(node, "members"):
        return Image(node, labels=is_level_of_labels(root / node.path))
    attributes = deepcopy(dict(node.attrs))
    ome, members = _ome(attributes), _members(node, root)
    if "multiscales" in ome:
        return _full_resolution(node, attributes, members)
    groups = {node.path: attributes}
    if "bioformats2raw.layout" in ome and "OME" in members:
        described = members.pop("OME")
        groups[described.path] = dict(described.attrs)
    if not members:
        raise Refusal("is a Zarr group that holds no array")
    if len(members) > 1:
        paths = [str(root / member.path) for member in members.values()]
        listed = ", ".join(paths[:_MOST_NAMED]) + ", ..." * (len(paths) > _MOST_NAMED)
        raise Refusal(f"holds {len(paths)} arrays or groups; give one of them as IN: {listed}")
    (only,) = members.values()
    image = image_in(only, root)
    return replace(image, groups=groups | image.groups)


def _full_resolution(group: Any, attributes: dict[str, Any], members: dict[str, Any]) -> Image:
    ome = _ome(attributes)
    images = ome["multiscales"]
    firsts = sorted({image["datasets"][0]["path"] for image in images})  # the largest come first
    if len(firsts) > 1:
        raise Refusal(f"holds several images; give one of these arrays in it as IN: {firsts}")
    if (array := group.get(firsts[0])) is None or hasattr(array, "members"):
        raise Refusal(f"lacks the array {firsts[0]!r}, which its OME metadata names")
    axes = images[0].get("axes") or _OLD_AXES[-array.ndim :]
    if len(axes) != array.ndim:
        raise Refusal(f"names {len(axes)} axes in its OME metadata, but its array has {array.ndim}")
    levels = {level["path"] for image in images for level in image["datasets"]}
    tops = {level.partition("/")[0] for level in levels}
    for image in images:
        image["datasets"] = image["datasets"][:1]
    return Image(
        array,
        {group.path: attributes},
        list(map(_is_channel, axes)),
        labels="image-label" in ome,
        has_levels=len(levels) > 1,
        others=tuple(member.path for name, member in members.items() if name not in tops),
    )


def _is_channel(axis: Any) -> bool:
    if isinstance(axis, str):
        return axis == "c"
    return axis["type"] == "channel" if axis.get("type") else axis["name"] == "c"


def _members(group: Any, root: Path) -> dict[str, Any]:
    folders = sorted(path.name for path in (root / group.path).iterdir() if is_store(path))
    return {name: group[name] for name in folders if not name.startswith(".")}


def _ome(attributes: Mapping[str, Any]) -> Any:
    return attributes["ome"] if isinstance(attributes.get("ome"), dict) else attributes


def _json(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if isinstance(found := json.loads(path.read_bytes()), dict):
            return found
    return {}
