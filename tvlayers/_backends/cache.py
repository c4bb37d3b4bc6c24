"""Generated kernels on disk, each under a hash of everything it was made from."""

import hashlib
import os
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import platformdirs

MOST_ENTRIES = 30_000  # of a few kilobytes each
_ENTRY = "[0-9a-f]" * 64 + ".bin"


def folder() -> Path:
    chosen = os.environ.get("TVLAYERS_CACHE_DIR")
    # With an author, the folder on Windows would be tvlayers\tvlayers.
    chosen = chosen or platformdirs.user_cache_dir("tvlayers", appauthor=False)
    return Path(os.path.expanduser(chosen))


def cached(source: str, build: Callable[[], bytes]) -> bytes:
    """Return what `build` makes of `source`. A damaged entry is built again."""
    key = hashlib.sha256(source.encode()).hexdigest()
    path = folder() / f"{key}.bin"
    with suppress(OSError):
        entry = path.read_bytes()
        if entry[:32] == _checksum(key, entry[32:]):
            return entry[32:]
    content = build()
    try:
        _write_whole(path, _checksum(key, content) + content)
    except OSError as error:
        warnings.warn(
            f"cannot write to the kernel cache {path.parent} ({error.strerror}), so every process "
            "compiles its kernels anew; set TVLAYERS_CACHE_DIR to a writable folder",
            stacklevel=1,
        )
    if key < "04":  # one write in 64, as a look at the whole folder takes longer than compiling
        _trim(path.parent)
    return content


def _trim(home: Path) -> None:
    """Delete the entries that were read longest ago, until there are few enough."""
    with suppress(OSError):  # another process is at it too
        entries = list(home.glob(_ENTRY))
        if len(entries) > MOST_ENTRIES:
            for path in sorted(entries, key=lambda x: x.stat().st_atime)[:-MOST_ENTRIES]:
                path.unlink()


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{uuid.uuid4().hex}.part")  # mkstemp's files are their owner's alone
    try:
        with draft.open("xb") as file:
            file.write(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
