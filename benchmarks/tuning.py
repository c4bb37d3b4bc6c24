"""How far automatic weights fall short of the best single weight, found with the clean image."""

import argparse
import io
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import skimage
import torch
from PIL import Image
from scipy import ndimage, sparse
from scipy.optimize import minimize_scalar

import tvlayers
from examples.formulas import gaussian_kernel, psnr
from tvlayers import _cli

from .report.text import table

Array = np.ndarray
Random = np.random.Generator
SCENES = ("astronaut", "brick", "cell", "hubble_deep_field", "retina")


class Problem(NamedTuple):
    clean: Array
    f: Array
    call: dict[str, Any]
    options: dict[str, Any]
    flags: str | None  # of the command, if it can solve this


def scene(name: str, side: int) -> Array:
    """Return the central square of one of scikit-image's pictures, grey and shrunk."""
    pixels = getattr(skimage.data, name)()
    grey = skimage.color.rgb2gray(pixels) if pixels.ndim == 3 else pixels / 255
    top, left = ((n - min(grey.shape)) // 2 for n in grey.shape)
    square = grey[top : top + min(grey.shape), left : left + min(grey.shape)]
    return skimage.transform.resize(square, (side, side))


def _white(x: Array, random: Random) -> Array:
    return random.standard_normal(x.shape)


def _grain(x: Array, random: Random, width: float | tuple[float, float]) -> Array:
    coarse = ndimage.gaussian_filter(_white(x, random), width)
    return coarse / coarse.std()


def _zero_filled(x: Array, random: Random) -> Array:
    kept = np.outer(*(abs(np.fft.fftfreq(n)) < 0.25 for n in x.shape))
    return 2 * np.fft.ifft2(kept * np.fft.fft2(_white(x, random))).real


def _jpeg(x: Array, quality: int) -> Array:
    stream = io.BytesIO()
    Image.fromarray(np.rint(255 * x.clip(0, 1)).astype("u1")).save(stream, "JPEG", quality=quality)
    return np.array(Image.open(stream)) / 255


NOISES: dict[str, Callable[[Array, Random], Array]] = {
    "white, σ = 0.02": lambda x, r: x + 0.02 * _white(x, r),
    "white, σ = 0.1": lambda x, r: x + 0.1 * _white(x, r),
    "white, σ = 0.2, clipped": lambda x, r: (x + 0.2 * _white(x, r)).clip(0, 1),
    "counts up to 3": lambda x, r: r.poisson(3 * x) / 3,
    "counts up to 60, read noise of 2": lambda x, r: (r.poisson(60 * x) + 2 * _white(x, r)) / 60,
    "three channels, σ = 0.02, 0.06 and 0.15": lambda x, r: np.stack(
        [x + sigma * _white(x, r) for sigma in (0.02, 0.06, 0.15)]
    ),
    "grain of 0.7 pixels, σ = 0.08": lambda x, r: x + 0.08 * _grain(x, r, 0.7),
    "grain along rows, σ = 0.08": lambda x, r: x + 0.08 * _grain(x, r, (0, 1.2)),
    "zero-filled to twice the size, σ = 0.08": lambda x, r: x + 0.08 * _zero_filled(x, r),
    "speckle of 3 looks": lambda x, r: x * np.mean([_grain(x, r, 0.7) ** 2 for _ in range(6)], 0),
    "σ = 0.06, then JPEG at quality 60": lambda x, r: _jpeg(x + 0.06 * _white(x, r), 60),
    "σ from 0.03 to 0.15 across the image": lambda x, r: (
        x + np.linspace(0.03, 0.15, len(x)) * _white(x, r)
    ),
}


def _blurred(x: Array, random: Random, kernel: Array, sigma: float = 0, peak: int = 0) -> Problem:
    kernel = kernel / kernel.sum()
    soft = ndimage.convolve(x, kernel, mode="reflect")
    f = random.poisson(peak * soft) / peak if peak else soft + sigma * _white(x, random)
    options = {"kernel_boundary": "reflect", "fidelity": "poisson" if peak else "l2"}
    return Problem(x, f, {"kernel": kernel}, options, f"deblur --fidelity {options['fidelity']}")


def _gaussian(width: float) -> Array:
    return gaussian_kernel(width).double().numpy()


def _counted(x: Array, random: Random, peak: float) -> Problem:
    f = random.poisson(peak * x) / peak
    return Problem(x, f, {}, {"fidelity": "poisson"}, "denoise --fidelity poisson")


def _masked(x: Array, random: Random, known: Array, sigma: float) -> Problem:
    return Problem(x, known * (x + sigma * _white(x, random)), {"mask": known}, {}, None)


def _mri(x: Array, random: Random, sigma: float) -> Problem:
    chosen = (random.random(len(x)) < 0.25) | (abs(np.fft.fftfreq(len(x))) < 0.05)
    lines, image = torch.from_numpy(chosen), x * np.exp(1j * np.linspace(-1, 1, len(x)))
    operator = tvlayers.Operator(
        lambda u: lines * torch.fft.fft2(u, norm="ortho"),
        lambda y: torch.fft.ifft2(lines * y, norm="ortho"),
        norm=1,
    )
    noise = sigma * (_white(x, random) + 1j * _white(x, random))
    y = chosen * (np.fft.fft2(image, norm="ortho") + noise)
    return Problem(image, y, {"operator": operator}, {}, None)


def _ct(x: Array, random: Random, photons: float, emission: bool) -> Problem:
    """Project along 30 angles, sharing each pixel between the two nearest detectors."""
    side, views = len(x), []
    places, width = np.indices(x.shape).reshape(2, -1) - (side - 1) / 2, 3 * side // 2 + 2
    for angle in np.arange(30) * math.pi / 30:
        left, share = np.divmod([math.cos(angle), math.sin(angle)] @ places + width / 2 - 0.5, 1)
        entries = np.r_[left, left + 1].astype(int), np.tile(np.arange(x.size), 2)
        views.append(sparse.csr_array((np.r_[1 - share, share], entries), (width, x.size)))
    matrix = (sparse.vstack(views) * (3 / side)).astype("f4")
    sums = matrix @ x.ravel()
    call = {"operator": tvlayers.Operator.from_matrix(matrix, x.shape)}
    if emission:
        options = {"fidelity": "poisson", "bounds": (0, None), "iterations": 200}
        return Problem(x, random.poisson(photons * sums) / photons, call, options, None)
    return Problem(x, -np.log(random.poisson(photons * np.exp(-sums)) / photons), call, {}, None)


def _scratches(x: Array) -> Array:
    rows, columns = np.indices(x.shape)
    return np.logical_and((rows + 2 * columns) % 37 > 5, (3 * rows - columns) % 53 > 8)


PROBLEMS: dict[str, Callable[[Array, Random], Problem]] = {
    "Gaussian blur of 1, σ = 0.03": lambda x, r: _blurred(x, r, _gaussian(1), 0.03),
    "Gaussian blur of 2, σ = 0.003": lambda x, r: _blurred(x, r, _gaussian(2), 0.003),
    "motion over 11 pixels, σ = 0.01": lambda x, r: _blurred(x, r, np.ones((1, 11)), 0.01),
    "Gaussian blur of 2, counts up to 100": lambda x, r: _blurred(x, r, _gaussian(2), peak=100),
    "counts up to 20": lambda x, r: _counted(x, r, 20),
    "counts up to 1.5": lambda x, r: _counted(x, r, 1.5),
    "60% missing, σ = 0.05": lambda x, r: _masked(x, r, r.random(x.shape) < 0.4, 0.05),
    "scratches, σ = 0.03": lambda x, r: _masked(x, r, _scratches(x), 0.03),
    "MRI, a third of the lines, σ = 0.04": lambda x, r: _mri(x, r, 0.04),
    "CT, 30 views, 10,000 photons a ray": lambda x, r: _ct(x, r, 1e4, emission=False),
    "emission CT, 30 views, up to 600 counts a ray, 200 iterations": lambda x, r: _ct(
        x, r, 200, emission=True
    ),
}


class Score(NamedTuple):
    best: float  # the PSNR of the best weight
    tune: float  # the loss against that
    command: float
    solves: int
    warned: bool


def score(problem: Problem) -> Score:
    def tensor(x: Any) -> Any:
        if not isinstance(x, np.ndarray):
            return x
        return torch.from_numpy(x.astype("c8" if np.iscomplexobj(x) else "f4"))

    score = partial(_psnr, clean=problem.clean)
    f, call = tensor(problem.f), {name: tensor(x) for name, x in problem.call.items()}
    kind = tvlayers.ROF
    with (
        warnings.catch_warnings(record=True) as caught,
        patch.object(kind, "_minimise", side_effect=kind._minimise) as solves,
    ):
        warnings.simplefilter("always")
        layer = tvlayers.tune(kind(**problem.options), f, **call)
    own = score(layer(f, **call))
    found = minimize_scalar(
        lambda x: -score(layer(f, lam=float(layer.lam) * 2**x, **call)),
        bounds=(-4, 4),
        options={"xatol": 0.2},
    )
    best = max(own, -found.fun)
    command = score(_command(problem)) if problem.flags else math.nan
    return Score(best, best - own, best - command, solves.call_count, bool(caught))


def _psnr(u: Any, clean: Array) -> float:
    return psnr(torch.as_tensor(u), torch.tensor(clean))


def _command(problem: Problem) -> Array:
    assert problem.flags
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        source, target, kernel = (f"{folder}/{name}.npy" for name in ("in", "out", "kernel"))
        np.save(source, problem.f.astype("f4"))
        words = [*problem.flags.split(), source, target, "--quiet"]
        words += ["--channel-axis", "0"] * (problem.f.ndim == 3)
        if "kernel" in problem.call:
            np.save(kernel, problem.call["kernel"])
            words += ["--kernel", kernel]
        if _cli.main(words):
            raise RuntimeError(f"tvlayers {problem.flags} failed")
        return np.load(target)


def _losses(losses: Sequence[float]) -> str:
    if np.isnan(losses).any():
        return ""
    return f"{np.mean(losses):.2f}" + f" ({max(losses):.2f})" * (len(losses) > 1)


def _rows(kind: str, only: str, side: int) -> Iterator[list[str]]:
    def noisy(name: str) -> Callable[[Array, Random], Problem]:
        return lambda x, random: Problem(x, NOISES[name](x, random), {}, {}, "denoise")

    makers = PROBLEMS if kind == "inverse" else {name: noisy(name) for name in NOISES}
    for name in (name for name in makers if only in name):
        size = side // 2 if "CT" in name else side  # its solves are slow
        scenes = ((scene(each, size), np.random.default_rng(i)) for i, each in enumerate(SCENES))
        best, tune, command, solves, warned = zip(
            *(score(makers[name](*x)) for x in scenes), strict=True
        )
        last = max(solves) if kind == "inverse" else sum(warned)
        yield [name, f"{np.mean(best):.2f}", _losses(tune), _losses(command), str(last)]


def _frames(folder: Path) -> Iterator[list[str]]:
    """Compare each NAME-noisy with NAME-mean, an average of many frames, at its gain and offset."""
    for path in sorted(folder.glob("*-noisy.*")):
        paths = path, path.with_name(path.name.replace("-noisy.", "-mean."))
        frame, mean = (np.atleast_3d(skimage.io.imread(each))[..., 0] / 255 for each in paths)
        clean = np.polyval(np.polyfit(mean.ravel(), frame.ravel(), 1), mean)
        problem = Problem(clean, frame, {}, {}, "denoise")
        found = score(problem)
        learned = _psnr(_command(problem._replace(flags="denoise --model learned")), clean)
        losses = (_losses([loss]) for loss in (found.tune, found.command, found.best - learned))
        yield [path.name.partition("-noisy.")[0], f"{found.best:.2f}", *losses]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tuning", description=__doc__)
    tables = parser.add_subparsers(dest="table", required=True)
    for name, side in (("noise", 192), ("inverse", 96)):
        own = tables.add_parser(name)
        own.add_argument("--only", default="", metavar="TEXT", help="the rows with this text")
        own.add_argument("--side", type=int, default=side, help=f"of the images (default: {side})")
    tables.add_parser("frames").add_argument("folder", type=Path, help=_frames.__doc__)
    given = parser.parse_args(argv)
    frames = given.table == "frames"
    rows = list(_frames(given.folder) if frames else _rows(given.table, given.only, given.side))
    if not rows:
        parser.error("no file is named NAME-noisy" if frames else f"no row has {given.only!r}")
    last = {"noise": "warnings", "frames": "--model learned", "inverse": "most solves"}[given.table]
    print(table(["data", "best", "tune", "the command", last], rows))


if __name__ == "__main__":
    main()
