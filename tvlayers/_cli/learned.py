"""`denoise --model learned`: a pretrained net, run on one tile at a time."""

import warnings
from itertools import product

import torch
from torch import Tensor

from .._layer.shapes import canonical
from .._support.tiles import Span, cover
from ..nets import DenoisingNet, pretrained
from . import automatic, report, results
from .arguments import LEARNED
from .files import FileError, Picture
from .gaps import bridged
from .job import Job
from .scaled import scale

# Multiples of 4, so that every tile has the CNN's coarse cells where the whole picture has them.
TILE, _MARGIN = 640, 56


def denoise(job: Job) -> tuple[list[Picture], str]:
    if job.dims != 2:
        cure = "--dims 2 takes it slice by slice" if job.dims > 2 else "choose another model"
        raise FileError(job.source, f"is {job.dims}-D, but --model {LEARNED} is for images; {cure}")
    data = scale(job)
    noise = automatic.noise_in(job, data, cure="--sigma")
    if not noise.correlation.is_white:
        warnings.warn(
            f"its noise is coarse, and --model {LEARNED} removes only fine noise; try tvtv2",
            stacklevel=1,
        )
    if noise.is_absent:
        return [results.unsmoothed(job, data)], f"--model {LEARNED} (no noise found)"

    net = pretrained(3 if job.picture.colour == "RGB" else 1).to(data.f.device)
    arguments = job.arguments
    if arguments.iterations or arguments.tol:
        net.layer = net.layer.replace(iterations=arguments.iterations, tol=arguments.tol)
    sigma = automatic.sigma_map(data, noise)
    typical = automatic.root_mean_square(data, sigma)
    filled = bridged(job, data, typical)
    u = _in_tiles(net, filled, typical if noise.is_uniform else sigma, arguments.quiet)
    if noise.follows_signal:  # a σ that is too small costs the net far more than one too large
        raised = noise.raised(*(canonical(x, u.shape, data.dims) for x in (sigma, u)))
        u = _in_tiles(net, filled, raised.reshape(u.shape), arguments.quiet)
    if not u.isfinite().all():
        raise FileError(job.source, "cannot be solved: its values are too extreme for its noise")
    summary = f"--model {LEARNED} (for {automatic.described(job, data, noise)})"
    return [results.stored(job, data.values(u))], summary


def _in_tiles(net: DenoisingNet, f: Tensor, sigma: float | Tensor, quiet: bool) -> Tensor:
    """The maps of a whole photograph would take gigabytes."""
    images = f.reshape(-1, net.channels, *f.shape[-2:])
    levels = sigma.reshape(images.shape) if isinstance(sigma, Tensor) else None
    u = torch.empty_like(images)
    tiles = list(product(range(len(images)), *map(_spans, f.shape[-2:])))
    with report.bar("denoising", "tile", quiet, len(tiles), wait=True) as bar:
        for index, rows, columns in tiles:
            tile, inner = (index, ..., *rows.parts, *columns.parts), (..., rows.core, columns.core)
            found = net(images[tile], sigma if levels is None else levels[tile])
            u[tile][inner] = found[inner]
            bar.update()
    return u.reshape(f.shape)


def _spans(side: int) -> list[Span]:
    return cover([min(TILE, side - start) for start in range(0, side, TILE)], _MARGIN)
