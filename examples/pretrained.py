"""Prints the manual's tables of the pretrained nets: their scores, or their speed."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean

import torch
from torch import Tensor, nn

import tvlayers
from training_examples.common.errors import InputError
from training_examples.common.images import read_folder
from tvlayers.nets import pretrained

from . import scenes
from .formulas import psnr

CONVERGED = 300  # iterations
SIDE, ROUNDS = 512, 3


def scores(folder: Path, channels: int, sigmas: list[float]) -> Iterator[list[str]]:
    pixels = [photo.pixels for photo in read_folder(folder, channels)]
    cleans = [x if x.is_floating_point() else x / 255 for x in pixels]
    net, converged = pretrained(channels), pretrained(channels)
    converged.layer = net.layer.replace(iterations=CONVERGED)
    scalar = tvlayers.TVTV2(couple_channels=channels == 3)

    def tuned(f: Tensor, sigma: float) -> Tensor:
        return tvlayers.tune(scalar, f, sigma=sigma)(f)

    yield ["σ", "TVTV2, tuned", "the net", f"after {CONVERGED} iterations"]
    for sigma in sigmas:
        pairs = [(scenes.noisy(x, sigma / 255, seed), x) for seed, x in enumerate(cleans)]
        methods: list[Callable[..., Tensor]] = [tuned, net, converged]
        means = (mean(psnr(method(f, sigma / 255), x) for f, x in pairs) for method in methods)
        yield [f"{sigma:g}", *(f"{value:.3f}" for value in means)]


def dncnn(channels: int) -> nn.Module:
    """Untrained, and at its fastest: channels last, and no batch norm, which can be folded in."""
    layers: list[nn.Module] = []
    for inputs in [channels] + [64] * 15:
        layers += [nn.Conv2d(inputs, 64, 3, padding=1), nn.ReLU(inplace=True)]
        nn.init.kaiming_normal_(layers[-2].get_parameter("weight"))  # else values fade away
    net = nn.Sequential(*layers, nn.Conv2d(64, channels, 3, padding=1))
    return net.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def speed() -> Iterator[list[str]]:
    """The least processor time of some rounds, in which the two take turns."""
    yield ["channels", "the net", "DnCNN", "ratio"]
    for channels in (1, 3):
        f = torch.rand(1, channels, SIDE, SIDE)
        last = f.to(memory_format=torch.channels_last)
        calls = [partial(pretrained(channels), f, 0.1), partial(dncnn(channels), last)]
        rounds = [[_seconds(call) for call in calls] for _ in range(ROUNDS)]
        ours, theirs = map(min, zip(*rounds, strict=True))
        yield [str(channels), f"{ours:.2f} s", f"{theirs:.2f} s", f"{theirs / ours:.1f}"]


def _seconds(call: Callable[[], Tensor]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.pretrained", description=__doc__)
    tables = parser.add_subparsers(dest="table", required=True)
    tables.add_parser("speed")
    scoring = tables.add_parser("scores")
    scoring.add_argument("folder", type=Path, help="clean images")
    scoring.add_argument("--channels", type=int, choices=(1, 3), default=1)
    scoring.add_argument("--sigmas", type=float, nargs="+", default=[15, 25, 50])
    given = parser.parse_args()
    rows = speed() if given.table == "speed" else scores(given.folder, given.channels, given.sigmas)
    try:
        with torch.no_grad():
            for row in rows:
                print("|", " | ".join(row), "|", flush=True)
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
