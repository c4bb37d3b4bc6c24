"""opcheck on each custom operator, with the arguments that real calls give it."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import tvlayers
import tvlayers.functional

OPS = torch.ops.tvlayers


class Recording(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.arguments = {}

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.namespace == "tvlayers":
            self.arguments[op] = args
        return op(*args, **(kwargs or {}))


def recorded(layer, f):
    with Recording() as recording:
        layer.solve(f).u.square().sum().backward()
    return recording.arguments


def check_inner_operators(layer, f, **options):
    calls = recorded(layer, f)
    overload = "watching" if layer.options.tol else "default"
    assert set(calls) == {
        getattr(op, overload) for op in (OPS.iterate, OPS.derivative, OPS.certify)
    }
    for op, (key, tensors, *rest) in calls.items():
        tensors = [tensor.detach().clone() for tensor in tensors]
        tensors[0].requires_grad_(op.overloadpacket == OPS.iterate)
        torch.library.opcheck(op, (key, tensors, *rest), **options)


def test_no_operator_escapes_these_tests():
    names = torch._C._dispatch_get_all_op_names()
    found = {name.removeprefix("tvlayers::") for name in names if name.startswith("tvlayers::")}
    inner = {name + x for name in ("iterate", "derivative", "certify") for x in ("", ".watching")}
    assert found == {*inner, "direct", "project", "solve", "variation"}


def test_inner_operators_of_each_model(layer, f):
    quick = ("test_schema", "test_autograd_registration", "test_faketensor")
    check_inner_operators(layer, f, test_utils=quick)


@pytest.mark.usual(1)
@pytest.mark.parametrize("options", [{"iterations": 3}, {"tol": 1e-2, "backward": "implicit"}])
def test_inner_operators_in_full(options, f):
    check_inner_operators(tvlayers.ROF(learnable=True, **options), f)


def test_solve(f):
    graph = torch.export.export(tvlayers.ROF(iterations=3), (f,)).graph
    (node,) = graph.find_nodes(op="call_function", target=OPS.solve.default)
    values = [f.requires_grad_(), torch.tensor(0.1, requires_grad=True)]
    arguments = torch.fx.map_arg(node.args, lambda _: values.pop(0))
    torch.library.opcheck(OPS.solve.default, arguments)


def test_variation(f):
    arguments = f.requires_grad_(), 2, 2, "neumann", "isotropic", False, 0.1, [1.0, 2.0]
    torch.library.opcheck(OPS.variation.default, arguments)


def test_project():
    p, radius = torch.randn(4, 2, requires_grad=True), torch.rand(4, 1, requires_grad=True)
    torch.library.opcheck(OPS.project.default, (p, radius, [1]))


def test_direct():
    torch.library.opcheck(OPS.direct.default, (torch.rand(2, 3, 9), torch.rand(1, 3, 1) / 10))


def test_unknown_solver_names_the_cure(f):
    with pytest.raises(RuntimeError, match="before run_decompositions"):
        OPS.iterate("from elsewhere", [f])


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"iterations": 3}, [False, False]),
        ({"tol": 0.1}, [True, True]),
        ({"iterations": 3, "backward": "implicit", "backward_tol": 0.1}, [False, True]),
    ],
)
def test_only_passes_that_read_to_the_host_are_kept_out_of_cuda_graphs(options, expected):
    from torch._dynamo.backends.common import aot_autograd
    from torch._inductor.utils import get_first_incompatible_cudagraph_node

    refused = []

    def look(graph, inputs):
        refused.append(get_first_incompatible_cudagraph_node(graph) is not None)
        return torch._functorch.aot_autograd.make_boxed_func(graph)

    torch.compiler.reset()
    rof = torch.compile(tvlayers.ROF(**options), backend=aot_autograd(fw_compiler=look))
    rof(torch.rand(1, 1, 5, 6, requires_grad=True)).sum().backward()
    assert refused == expected
