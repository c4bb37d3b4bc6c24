"""Results and counts as JSON files, and the description of the machine that goes with them."""

import json
import os
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import tvlayers
from tvlayers._cli.files.atomic import replacing

PACKAGES = (
    "tvlayers",
    "torch",
    "llvmlite",
    "numpy",
    "deepinv",
    "mrpro",
    "kornia",
    "scikit-image",
    "pyproximal",
    "prox_tv",
    "TVDCondat2013",
)


def write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, overwrite=True) as stream:
        stream.write(content)


def write_json(path: Path, data: Any) -> None:
    text = json.dumps(data, indent=1, ensure_ascii=False, allow_nan=False)
    # A list of numbers stays on one line.
    text = re.sub(r"\[\n[-+.\de,\s]+\]", lambda found: json.dumps(json.loads(found[0])), text)
    write(path, f"{text}\n".encode())


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON ({error}): delete it and rerun") from None


def version(package: str) -> str | None:
    if package == "tvlayers":  # an editable install keeps the number that it was made with
        return tvlayers.__version__
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return None


def machine(device: str) -> dict[str, Any]:
    versions = {package: found for package in PACKAGES if (found := version(package))}
    return {
        "processor": _processor(),
        "vectors": torch.backends.cpu.get_cpu_capability(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "gpu": torch.cuda.get_device_name() if device == "cuda" else None,
        "versions": {"python": platform.python_version(), **versions},
    }


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"^model name\s*: (.+)$", Path("/proc/cpuinfo").read_text(), re.M):
            return found[1]
    return platform.processor() or platform.machine()
