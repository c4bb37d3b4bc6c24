import itertools
import math
from dataclasses import replace

import pytest
import skimage.data
import torch

import tvlayers
from tests.cases import MODELS, PAIRS, default_weights, layer, rand
from tvlayers._backends.partition import partition_of
from tvlayers._backends.slots import lower
from tvlayers._gradients import unrolled
from tvlayers._problem.fields import Input
from tvlayers._problem.keys import WEIGHT, F
from tvlayers._solvers.algorithms import PDHG
from tvlayers._solvers.method import method_for
from tvlayers._solvers.steps.frozen.schedules import Schedule


def gradcheck(made, part="u", **inputs):
    def function(*values):
        return getattr(made.solve(**dict(zip(inputs, values, strict=True))), part)

    leaves = [torch.as_tensor(v, dtype=torch.float64).requires_grad_() for v in inputs.values()]
    return torch.autograd.gradcheck(function, leaves, fast_mode=True)


@pytest.mark.usual(4)
@pytest.mark.parametrize(
    "shape", [(), (2,), (3, 1, 1, 1), (1, 1, 4, 5), (3, 2, 4, 5), (1, 2, 1, 5)]
)
@pytest.mark.parametrize("solver", ["pdhg", "admm", "fista", "chambolle"])
@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_rof_with_each_shape_of_weight(backend, solver, shape):
    made = tvlayers.ROF(solver=solver, backend=backend, iterations=7)
    assert gradcheck(made, f=rand(3, 2, 4, 5), lam=0.05 + 0.1 * rand(*shape))


@pytest.mark.usual(5)
@pytest.mark.parametrize(("model", "solver"), PAIRS)
def test_every_model_and_solver(model, solver):
    inputs = default_weights(model) | ({"s": 0.8} if model == "TVHs" else {})
    assert gradcheck(layer(model, solver=solver, iterations=7), f=rand(2, 4, 5), **inputs)


@pytest.mark.parametrize(
    ("model", "part"),
    [
        ("InfConv", "cartoon"),
        ("InfConv", "smooth"),
        ("TGV", "slope"),
        ("TVStokes", "normal"),
        ("ROF", "residual"),
    ],
)
def test_the_parts(model, part):
    assert gradcheck(layer(model, iterations=7), part, f=rand(1, 4, 5), **default_weights(model))


@pytest.mark.usual(2)
@pytest.mark.parametrize("solver", ["pdhg", "admm"])
@pytest.mark.parametrize("fidelity", ["l2", "l1"])
@pytest.mark.parametrize("names", [["mask"], ["kernel"], ["mask", "kernel"]], ids="+".join)
def test_masks_kernels_and_the_steps_that_follow_the_data(solver, fidelity, names):
    extras = {"mask": 0.2 + rand(1, 4, 5), "kernel": rand(3, 2) / 3}
    made = tvlayers.ROF(solver=solver, fidelity=fidelity, iterations=7)
    assert gradcheck(made, f=rand(2, 4, 5), lam=0.3, **{name: extras[name] for name in names})


FLAT = {
    "zero": torch.zeros(6, 6),
    "constant": torch.full((6, 6), 0.7),
    "blocks": torch.eye(2).repeat_interleave(3, 0).repeat_interleave(3, 1),
    "saturated": torch.linspace(-2, 3, 36).reshape(6, 6).clamp(0, 1),
    "tiny": torch.linspace(0, 1e-14, 36).reshape(6, 6).flip(0),
}


@pytest.mark.usual(6)
@pytest.mark.parametrize(("model", "solver"), PAIRS)
@pytest.mark.parametrize(
    "options",
    [{}, {"backward": "implicit"}, {"backend": "torch"}],
    ids=["fused", "implicit", "torch"],
)
def test_gradients_are_finite_on_flat_input_and_at_zero_weight(model, solver, options):
    f = torch.stack(list(FLAT.values()))[:, None].requires_grad_()
    for factor in (1.0, 0.0):
        defaults = default_weights(model).items()
        weights = {name: torch.tensor(factor * v, requires_grad=True) for name, v in defaults}
        u = layer(model, solver=solver, iterations=8, **options)(f, **weights)
        seed = torch.rand_like(u)
        gradients = torch.autograd.grad(u, [f, *weights.values()], seed)
        assert all(gradient.isfinite().all() for gradient in gradients)
    torch.testing.assert_close(gradients[0], seed)  # at zero weight u is f


@pytest.mark.parametrize("options", [{"huber": 0.1}, {"fidelity": "l1"}, {"norm": "anisotropic"}])
@pytest.mark.parametrize("lam", [0.0, 0.1])
def test_gradients_are_finite_on_flat_input_with_every_data_term(options, lam):
    f = torch.stack(list(FLAT.values()))[:, None]
    mask = torch.stack([FLAT["blocks"]] * 4 + [FLAT["zero"]])[:, None]
    inputs = {"f": f, "lam": torch.tensor(lam), "mask": mask, "kernel": torch.ones(3, 3) / 9}
    leaves = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    u = tvlayers.ROF(iterations=8, **options)(**leaves)
    gradients = torch.autograd.grad(u, list(leaves.values()), torch.rand_like(u))
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.usual(1)
@pytest.mark.parametrize("model", MODELS)
def test_a_weight_started_far_off_finds_the_grid_search_s_value(model):
    clean = torch.tensor(skimage.data.camera()[40:424:12, 64:448:12] / 255).float()[None, None]
    f = clean + 0.1 * torch.randn_like(clean)
    name, default = next(iter(default_weights(model).items()))
    # A large mu, because beyond a multiple of mu these two no longer depend on lam at all.
    made = layer(model, **{"mu": 1.0} if model in ("InfConv", "TGV") else {})
    grid = default * torch.logspace(-1, 0.4, 57)
    tried = made(f.expand(57, -1, -1, -1), **{name: grid.reshape(-1, 1, 1, 1)})
    best = grid[(tried - clean).square().mean((1, 2, 3)).argmin()].item()
    for start, backward in itertools.product([0.1, 10.0], ["unrolled", "implicit"]):
        learner = made.replace(**{name: start * best}, learnable=name, backward=backward)
        optimiser = torch.optim.Rprop(learner.parameters(), lr=0.3, step_sizes=(1e-3, 0.3))
        for _ in range(18):
            optimiser.zero_grad()
            (learner(f) - clean).square().mean().backward()
            optimiser.step()
        assert getattr(learner, name).item() == pytest.approx(best, rel=0.1), (start, backward)


@pytest.mark.parametrize("count", [1, 2, 50, 400])
def test_the_backward_pass_holds_about_the_root_of_the_count_in_states(count):
    inputs = Input(F, False, 1), Input(WEIGHT, True, 1)
    problem = replace(tvlayers.ROF()._model.plain_problem, inputs=inputs)
    method = method_for(PDHG(problem, Schedule(1)))
    program = unrolled.backward(method, count, (F, WEIGHT), True, False)
    ((task,),) = partition_of(program, None).phases
    routine = task.work.lowered[0]
    assert lower(routine, depth=1).slots <= 3 * math.sqrt(2 * count) + 16


def test_planes_with_a_mask_that_stop_at_different_counts_have_finite_gradients():
    f, lam = rand(2, 1, 6, 5).requires_grad_(), torch.tensor([1e-3, 1.0]).view(2, 1, 1, 1)
    solution = tvlayers.ROF(backend="torch").solve(f, lam=lam, mask=0.5 + rand(6, 5))
    assert solution.iterations[0] < solution.iterations[1]
    assert torch.autograd.grad(solution.u.square().sum(), f)[0].isfinite().all()
