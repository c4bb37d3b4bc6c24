"""The optical flow of the examples, beside scikit-image's TV-L¹ at its defaults."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from examples.optical_flow import optical_flow

from ..bench import Bench, Row


@torch.no_grad()
def run(bench: Bench) -> Iterator[Row]:
    for name, frames, truth in _pairs(bench):
        first, second = frames[:, None, None]
        ours = partial(optical_flow, first, second)
        ours()
        row: Row = {"pair": name, "shape": list(truth.shape[1:])}
        for solver, call in {"ours": ours, "peer": partial(_scikit_image, frames)}.items():
            seconds, flow = bench.time_warm(call, 1.0)
            error = (flow.reshape(truth.shape) - truth).square().sum(0).sqrt()
            row[solver] = {"seconds": seconds, "error": float(error[truth[0].isfinite()].mean())}
        yield row


def _scikit_image(frames: Tensor) -> Tensor:
    from skimage.registration import optical_flow_tvl1

    return torch.from_numpy(optical_flow_tvl1(*frames.numpy())).flip(0)  # it gives rows first


def _pairs(bench: Bench) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Yield the name, the two grey frames and the true flow of each pair."""
    from training_examples.dense import generated, targets  # no other case needs torchvision

    if bench.flow_dir:
        for paths in targets.flow_files(bench.flow_dir):
            photo, truth = targets.read_pair(*paths)
            yield paths[0].parent.name, photo.pixels, truth
        return
    for number in range(bench.pick(4, 1)):
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(number)
            scene = generated.scene()
        yield f"generated scene {number}", scene.grey_frames(), scene.flow
