"""One exported program serves sides of any length, whatever padding the example needed."""

import pytest
import torch
from torch.export import Dim

import tvlayers
from tests.cases import thorough
from tvlayers.nets import Refiner, WeightMapNet, pretrained

SIDES = {2: Dim.AUTO, 3: Dim.AUTO}
CALLS = {
    "refiner": lambda h, w: (torch.rand(2, 1, h // 2, w // 2 + 1), torch.rand(2, 3, h, w)),
    "masked": lambda h, w: (
        *(torch.rand(2, n, h, w) for n in (1, 3)),
        torch.rand(2, 1, h, w) > 0.5,
    ),
    "maps": lambda h, w: (torch.rand(2, 1, h, w),),
    "denoiser": lambda h, w: (torch.rand(2, 1, h, w),),
}


class Masked(Refiner):
    def forward(self, x, guide, mask):
        return super().forward(x, guide, mask=mask)


class Denoiser(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net = pretrained()

    def forward(self, f):
        return self.net(f, 0.1)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["refiner", *map(thorough, ["masked", "maps", "denoiser"])])
def test_sides_that_are_no_multiples_of_four(name):
    net = {
        "refiner": lambda: Refiner(1, 3),
        "masked": lambda: Masked(1, 3),
        "maps": lambda: WeightMapNet(tvlayers.ROF(iterations=3), width=4, blocks=1),
        "denoiser": Denoiser,
    }[name]()
    for parameter in net.parameters():  # a head that starts at zero would hide the CNN
        parameter.data += 0.02 * torch.randn_like(parameter)
    example = CALLS[name](24, 28)
    program = torch.export.export(net, example, dynamic_shapes=[SIDES] * len(example)).module()
    for sides in [(32, 20), (21, 18), (19, 33)]:
        given = CALLS[name](*sides)
        torch.testing.assert_close(program(*given), net(*given), rtol=1e-4, atol=1e-4)
