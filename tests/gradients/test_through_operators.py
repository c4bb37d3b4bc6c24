"""Both gradients, to the data, the weights and the operator, against finite differences."""

import pytest
import torch

import tvlayers
from tests.cases import layer, rand
from tvlayers import ROF, Operator


class Coils(torch.nn.Module):
    def __init__(self, maps, mask):
        super().__init__()
        self.maps = maps
        self.register_buffer("mask", mask)

    def forward(self, u):
        return self.mask * torch.fft.fft2(self.maps * u, norm="ortho")

    def adjoint(self, y):
        return (self.maps.conj() * torch.fft.ifft2(self.mask * y, norm="ortho")).sum(1, True)


def complex_rand(*shape):
    return torch.rand(shape, dtype=torch.complex128)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("ROF", {"iterations": 23}),
        ("TGV", {"iterations": 12, "fidelity": "l1"}),
        ("InfConv", {"iterations": 12}),
        ("ROF", {"iterations": 12, "backend": "torch"}),
        ("ROF", {"tol": 1e-13, "backward": "implicit"}),
    ],
)
def test_to_the_data_a_weight_map_a_sampling_mask_and_coil_maps(model, options):
    made = layer(model, **options)

    def solve(y, lam, maps, mask):
        return made(y, lam=lam, operator=Coils(maps, mask))

    inputs = (
        complex_rand(1, 2, 2, 3),
        0.05 + rand(1, 1, 2, 3) / 9,
        complex_rand(2, 2, 3),
        0.5 + rand(3),
    )
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(solve, inputs, atol=1e-4, fast_mode=True)


@pytest.mark.usual(1)
@pytest.mark.parametrize("stop", [{"iterations": 13}, {"tol": 1e-13, "backward": "implicit"}])
def test_to_counts_their_mask_and_a_mirrored_kernel_within_bounds(stop):
    made = ROF(fidelity="poisson", bounds=(0, 2.5), kernel_boundary="reflect", **stop)

    def solve(f, lam, kernel, mask):
        return made(f, lam=lam, kernel=kernel, mask=mask)

    kernel = torch.tensor([[0.1, 0.7], [0.05, 0.15]]).double()
    inputs = 0.5 + 3 * rand(1, 2, 3), torch.tensor(0.1).double(), kernel, 0.5 + rand(2, 3)
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(solve, inputs, atol=1e-4, fast_mode=True)


def test_the_backward_pass_sees_the_operator_as_it_was():
    y, rof = complex_rand(1, 2, 4, 5), ROF(iterations=8, learnable=True)
    coils = Coils(torch.nn.Parameter(complex_rand(2, 4, 5)), rand(5))

    def gradients(later_mask):
        loss = rof(y, operator=coils).abs().sum()
        coils.mask = later_mask
        return torch.autograd.grad(loss, [rof.log_lam, coils.maps])

    torch.testing.assert_close(gradients(coils.mask), gradients(rand(5)))


def test_a_net_s_own_methods_serve_and_need_not_be_differentiable():
    class Net(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.tv = ROF(iterations=6, learnable=True)
            self.operator = Operator(self.flip, self.flip)

        def flip(self, x):
            return torch.from_numpy(x.detach().numpy()[..., ::-1].copy())

    net, y = Net(), rand(2, 1, 4, 5)
    identity = Operator(torch.clone, torch.clone)
    found, expected = (
        torch.autograd.grad(u.square().sum(), net.tv.log_lam)
        for u in (net.tv(y, operator=net.operator), net.tv(y.flip(-1), operator=identity))
    )
    torch.testing.assert_close(found, expected)


def test_second_derivatives_of_complex_images():
    y, coils = complex_rand(1, 2, 4, 5).requires_grad_(), Coils(complex_rand(2, 4, 5), rand(5))
    rof = tvlayers.ROF(iterations=2)
    assert torch.autograd.gradgradcheck(lambda y: rof(y, operator=coils), y, fast_mode=True)
