"""Scenes of overlapping shapes, whose depth, classes and motion are known exactly."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

SIDE, SHAPES = 128, 12
_COLOURS = torch.tensor(
    [[0.5, 0.5, 0.5], [0.7, 0.4, 0.35], [0.35, 0.65, 0.4], [0.35, 0.45, 0.7], [0.7, 0.65, 0.3]]
)
CLASSES = len(_COLOURS)  # the background is class 0


class Scene(NamedTuple):
    image: Tensor  # (3, H, W), in [0, 1]
    depth: Tensor  # (1, H, W), a disparity between 0 and 255
    labels: Tensor  # (1, H, W)
    next_image: Tensor
    flow: Tensor  # (2, H, W): how far each pixel moves across and down, to the next image

    def grey_frames(self) -> Tensor:
        luma = torch.tensor([0.2989, 0.587, 0.114]).view(3, 1, 1)
        return (luma * torch.stack([self.image, self.next_image])).sum(1)


def scene() -> Scene:
    """Draw a scene with torch's random numbers. Each shape is a slanted plane that moves."""
    axis = torch.arange(SIDE) - (SIDE - 1) / 2
    pixels = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1)
    frames, truth, pan = torch.zeros(2, 3, SIDE, SIDE), torch.zeros(4, SIDE, SIDE), torch.randn(2)
    for number in range(SHAPES + 1):
        label = int(torch.randint(1, CLASSES, ())) if number else 0
        shift, strain = pan + 1.2 * torch.randn(2), 0.015 * torch.randn(2, 2)
        # The point of the shape that each pixel shows, in the two frames.
        points = torch.stack([pixels, (pixels - shift) @ (torch.eye(2) + strain).inverse()])
        inside = _random_shape(points)[:, None] | (number == 0)
        texture = _texture(_COLOURS[label]).expand(2, -1, -1, -1)
        seen = F.grid_sample(texture, points * 2 / SIDE, "bilinear", "border", align_corners=False)
        frames = torch.where(inside, seen, frames)
        depth = 50 + 150 * number / SHAPES + pixels @ (0.5 * torch.rand(2, 1) - 0.25)
        layer = torch.cat([depth, torch.full_like(depth, label), shift + pixels @ strain], -1)
        truth = torch.where(inside[0], layer.movedim(-1, 0), truth)
    frames = (frames + 0.004 * torch.randn_like(frames)).clamp(0, 1)
    return Scene(frames[0], truth[:1], truth[1:2].long(), frames[1], truth[2:])


def _random_shape(points: Tensor) -> Tensor:
    """Tell which points lie in a random ellipse or rectangle."""
    centre, radii = SIDE * (torch.rand(2) - 0.5), SIDE * (0.03 + 0.25 * torch.rand(2))
    angle = math.pi * float(torch.rand(()))
    turn = torch.tensor([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    a, b = ((points - centre) @ (turn / radii)).square().unbind(-1)
    return (a + b if torch.rand(()) < 0.5 else a.maximum(b)) < 1


def _texture(colour: Tensor) -> Tensor:
    """Return blotches of all sizes, so that not every edge of an image is the edge of a shape."""
    noise, contrast = torch.zeros(1, 3, 4, 4), 0.01 + 0.05 * torch.rand(())
    while (side := noise.shape[-1]) < SIDE:
        noise = noise + torch.randn(side, side) + 0.5 * torch.randn(3, side, side)
        noise = F.interpolate(noise, scale_factor=2, mode="bilinear")
    return (colour * (0.5 + torch.rand(())) + 0.04 * torch.randn(3)).view(
        3, 1, 1
    ) + contrast * noise
