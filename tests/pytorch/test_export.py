import pytest
import torch
from torch.export import Dim

import tvlayers
from tests.cases import MODELS

SIZES = {"f": {0: Dim.DYNAMIC, 2: Dim.DYNAMIC, 3: Dim.DYNAMIC}}


@pytest.mark.usual(1)
def test_export(layer, f, assert_same):
    program = torch.export.export(layer, (f,), dynamic_shapes=SIZES)
    assert_same(program.module(), layer, torch.rand(4, 3, 9, 5))


@pytest.mark.usual(1)
@pytest.mark.parametrize("strict", [False, True])
def test_export_with_fixed_weights_and_a_mask(strict, f, assert_same):
    layer = tvlayers.TGV(iterations=3)
    mask = torch.rand(6, 7) > 0.3
    module = torch.export.export(layer, (f,), {"mask": mask}, strict=strict).module()
    assert_same(lambda f: module(f, mask=mask), lambda f: layer(f, mask=mask), f)


def test_exported_program_under_torch_func(f):
    layer = tvlayers.ROF(iterations=3)
    module = torch.export.export(layer, (f[0],)).module()
    found, expected = (
        torch.func.vmap(torch.func.grad(lambda f, call=call: call(f).square().sum()))(f)
        for call in (module, layer)
    )
    torch.testing.assert_close(found, expected)


class Solving(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = tvlayers.InfConv(iterations=3)

    def forward(self, f):
        return self.layer.solve(f)


def test_export_of_a_whole_solution(f, tmp_path):
    torch.export.save(torch.export.export(Solving(), (f,)), tmp_path / "solving.pt2")
    found, expected = torch.export.load(tmp_path / "solving.pt2").module()(f), Solving()(f)
    for name in ("u", "cartoon", "gap", "converged"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name))


def test_decomposed_program_keeps_values_and_gradients(f, assert_same):
    layer = tvlayers.ROF(iterations=3, learnable=True)
    assert_same(torch.export.export(layer, (f,)).run_decompositions().module(), layer, f)


LOAD = """
import torch
import tvlayers.functional

module = torch.export.load("net.pt2").module()
f = torch.load("f.pt").requires_grad_()
u = module(f)
torch.save([u, *torch.autograd.grad(u.square().sum(), [f, *module.parameters()])], "found.pt")
"""


@pytest.mark.thorough
def test_saved_program_runs_in_a_new_process(f, tmp_path, run_python):
    net = torch.nn.Sequential(
        *(getattr(tvlayers, name)(0.01, iterations=3, learnable=True) for name in MODELS)
    )
    torch.export.save(torch.export.export(net, (f,)), tmp_path / "net.pt2")
    torch.save(f, tmp_path / "f.pt")
    run_python(LOAD)
    u = net(f.requires_grad_())
    expected = [u, *torch.autograd.grad(u.square().sum(), [f, *net.parameters()])]
    torch.testing.assert_close(torch.load(tmp_path / "found.pt"), expected)
