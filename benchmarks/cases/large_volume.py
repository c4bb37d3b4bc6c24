"""The command on a volume that does not fit in its `--memory`, from one Zarr store to another."""

import io
import math
import re
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from tvlayers._cli.files.lazy import blocks, sizes

from ..bench import Bench, Row
from ..inputs import SIGMA, volume
from ..probe import measure, peak_growth

BLACK, RANGE = 20_000, 10_000  # of the 16-bit voxels, which leaves the noise unclipped
WEIGHT = 0.08
AMPLE = "1T"  # the command then takes what is free


def run(bench: Bench, model: str) -> Iterator[Row]:
    side, bound = bench.pick((256, "1G"), (24, "180M"))
    # The first is solved whole. The others repeat its scene, and the last is ten times the second.
    shapes = [(side, side, side), (side, side * 5 // 4, side * 5 // 4), (side, 4 * side, 4 * side)]
    scene = volume(side)[0, 0].numpy()
    with tempfile.TemporaryDirectory() as folder:
        paths = [_stored(Path(folder), scene, shape) for shape in shapes]
        small = _stored(Path(folder), scene, bench.pick((72, 72, 72), (8, 8, 8)))
        job: Row = {"what": f"{__name__}.denoised", "model": model}
        measure(**job, path=small, memory=AMPLE)  # which compiles the kernels
        for shape, path, memory in zip(shapes, paths, (AMPLE, bound, bound), strict=True):
            found = measure(**job, path=path, memory=memory)
            if memory == AMPLE and found["chunks"] > 1:
                raise RuntimeError(f"too little memory is free to solve {shape} whole")
            given = None if memory == AMPLE else memory
            yield {"model": model.upper(), "shape": shape, "memory": given} | found


def denoised(path: str, model: str, memory: str) -> Row:
    """Run the command in this process, and measure it from after its imports."""
    from tvlayers._cli import commands, main  # noqa: F401

    words = ["denoise", path, str(Path(path).with_name("result.zarr")), "--overwrite", "--dims=3"]
    words += [f"--model={model}", f"--lam={WEIGHT}", f"--range={RANGE}", f"--memory={memory}"]

    def command() -> None:
        if main(words):
            raise RuntimeError(errors.getvalue())

    start = time.perf_counter()
    with redirect_stdout(io.StringIO()) as said, redirect_stderr(io.StringIO()) as errors:
        peak = peak_growth(command, "cpu")
    seconds = time.perf_counter() - start
    cut = re.search(r"in (\d+) chunks with a halo of (\d+)", said.getvalue())
    chunks, halo = map(int, cut.groups()) if cut else (1, 0)
    warned = re.findall("tvlayers: warning: .*", errors.getvalue())
    return {
        "peak": peak,
        "seconds": seconds,
        "chunks": chunks,
        "halo": halo,
        "warnings": [line.rpartition(".zarr: ")[2] for line in warned],
    }


def _stored(folder: Path, scene: np.ndarray, shape: Sequence[int]) -> str:
    """Save the scene, repeated to this shape, with noise that does not repeat."""
    import zarr

    path, random = folder / f"{math.prod(shape)}.zarr", np.random.default_rng(0)
    array = zarr.create_array(str(path), shape=tuple(shape), dtype="u2", chunks=(64, 128, 128))
    for box in blocks(shape, 1, array.chunks):
        clean = scene[np.ix_(*(np.arange(run.start, run.stop) % len(scene) for run in box))]
        noise = SIGMA * random.standard_normal(sizes(box), dtype=np.float32)
        array[box] = np.rint(BLACK + RANGE * (clean + noise)).astype("u2")
    return str(path)
