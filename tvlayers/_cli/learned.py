"""`denoise --model learned`: a pretrained net, run on one tile at a time."""

import math
import warnings
from itertools import product

from .._support.tiles import Span, cover
from ..nets import DenoisingNet, pretrained
from . import report, results
from .arguments import LEARNED
from .files import FileError, Picture, memory, raw
from .files.lazy import Array, blocks, deferred, load, within
from .gaps import bridged
from .job import Job
from .noise import described, noise_in, raised, sigma_map, typical_sigma
from .sample import sampled
from .scaled import Scaled, scale

# Multiples of 4, so that every tile has the CNN's coarse cells where the whole picture has them.
TILE, _MARGIN = 640, 56
_LEAST_TILE = 64
_FIELDS = 220  # the numbers per pixel that a net holds at once, in its features and its solve


def denoise(job: Job) -> tuple[list[Picture], str]:
    if job.dims != 2:
        cure = "--dims 2 takes it slice by slice" if job.dims > 2 else "choose another model"
        raise FileError(job.source, f"is {job.dims}-D, but --model {LEARNED} is for images; {cure}")
    data = scale(job)
    sample = sampled(data)
    noise = noise_in(job, sample, cure="--sigma")
    if not noise.correlation.is_white:
        warnings.warn(
            f"its noise is coarse, and --model {LEARNED} removes only fine noise; try tvtv2",
            stacklevel=1,
        )
    if noise.is_absent:
        return [results.unsmoothed(job, data)], f"--model {LEARNED} (no noise found)"

    net = pretrained(3 if job.picture.colour == "RGB" else 1).to(data.device)
    arguments = job.arguments
    if arguments.iterations or arguments.tol:
        net.layer = net.layer.replace(iterations=arguments.iterations, tol=arguments.tol)
    sigma = sigma_map(data, noise)
    typical = typical_sigma(sample, noise)
    filled = bridged(job, data, typical)
    u = _in_tiles(net, filled, typical if noise.is_uniform else sigma, job, data)
    if noise.follows_signal:  # a σ that is too small costs the net far more than one too large
        u = _in_tiles(net, filled, raised(data, noise, sigma, u), job, data)
    summary = f"--model {LEARNED} (for {described(job, data, noise)})"
    return [results.stored(job, data.values(u))], summary


def _in_tiles(net: DenoisingNet, f: Array, sigma: float | Array, job: Job, data: Scaled) -> Array:
    """Run the net on overlapping tiles, as its maps of a whole photograph would take gigabytes."""
    u, side = raw.scratch(f.shape, f.dtype), _tile_side(data)
    images = blocks(f.shape[:-2], 1, [*[1] * (f.ndim - 3), net.channels])
    tiles = list(product(images, *(_spans(n, side) for n in data.space)))
    with report.progress("denoising", job.arguments.quiet, False, len(tiles)) as meter:
        for image, rows, columns in tiles:
            tile, core = (*image, *rows.parts, *columns.parts), (rows.core, columns.core)
            level = sigma if isinstance(sigma, float) else data.tensor(load(sigma, tile))
            found = net(data.tensor(load(f, tile)), level)[..., *core].cpu().numpy()
            job.check_finite(found)
            u[*image, *within(tile[-2:], core)] = found
            meter.finish_part()
    return deferred(u)


def _tile_side(data: Scaled) -> int:
    """Return the usual side, or else the largest multiple of 4 that fits in memory."""

    def size(side: int) -> int:
        pixels = math.prod(min(n, side + 2 * _MARGIN) for n in data.space)
        return memory.FOR_KERNELS + pixels * _FIELDS * data.f.itemsize

    memory.require(size(_LEAST_TILE), f"for --model {LEARNED}")
    room = memory.left()
    return next((n for n in range(TILE, _LEAST_TILE, -4) if size(n) <= room), _LEAST_TILE)


def _spans(n: int, side: int) -> list[Span]:
    return cover([min(side, n - start) for start in range(0, n, side)], _MARGIN)
