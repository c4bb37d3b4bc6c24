"""The calls that `make.py` stores, and their inputs.

A release keeps its own copy of both, so this list may change. It has no call whose iterates may
change: none without `iterations`, with `tol`, or with "multigrid" or "adaptive".
"""

import math
from itertools import count, product

import torch

from tests.cases import MODELS, SOLVERS
from tests.stored.replay import layer_of

SHAPES = {
    "1d": (2, 1, 9),
    "2d": (1, 2, 4, 3),
    "3d": (1, 1, 3, 2, 3),
    "4d": (1, 1, 2, 2, 3, 2),
    "batch": (2, 1, 4, 3),
    "colour": (1, 3, 3, 4),
    "bands": (1, 6, 3, 2),
    "complex": (1, 1, 4, 3),
    "wide": (1, 1, 36, 33),  # A default call would take coarser grids at this size.
}
F, OPERATOR, IMPLICIT = ("f",), ("y", "matrix"), {"backward": "implicit"}
COUPLED, ANISOTROPIC = {"couple_channels": True}, {"norm": "anisotropic"}
L1, POISSON, BOUNDS = {"fidelity": "l1"}, {"fidelity": "poisson"}, {"bounds": (0.3, 0.7)}
REFLECT = {"kernel_boundary": "reflect"}

# Each has the name of its inputs, the layer's options, and the call's further arguments.
VARIANTS = [
    ("2d", {}, ()),
    ("1d", {}, ()),
    ("3d", {"spacing": (2.0, 1.0, 0.5)}, ()),
    ("4d", {}, ()),
    ("batch", {}, ("lam",)),
    ("2d", {"boundary": "periodic"}, ()),
    ("2d", ANISOTROPIC, ()),
    ("2d", ANISOTROPIC, ("axes",)),
    ("2d", {"huber": 0.05}, ()),
    ("2d", {}, ("direction",)),
    ("colour", COUPLED, ()),
    ("bands", COUPLED, ()),
    ("complex", {}, ()),
    ("complex", L1, ()),
    ("2d", L1, ()),
    ("2d", L1 | BOUNDS, ("mask",)),
    ("2d", POISSON, ()),
    ("batch", POISSON, ("mask",)),
    ("2d", BOUNDS, ()),
    ("2d", {"bounds": (0.4, None)}, ("mask:positive",)),
    ("2d", {}, ("mask",)),
    ("2d", {"bregman": 1}, ()),
    ("2d", {"mode": "sharpen"}, ()),
    ("2d", {}, ("kernel",)),
    ("2d", {"boundary": "periodic"}, ("kernel",)),
    ("1d", L1, ("kernel", "mask")),
    ("3d", POISSON, ("kernel",)),
    ("2d", REFLECT, ("kernel",)),
    ("1d", REFLECT | POISSON, ("kernel", "mask")),
]
FOR_OTHER_MODELS = [
    ("2d", {}, ()),
    ("2d", {}, OPERATOR),
    ("3d", {"spacing": (2.0, 1.0, 0.5)}, ()),
    ("1d", L1 | BOUNDS, ("mask",)),
    ("2d", {"huber": 0.05} | COUPLED, ("kernel",)),
    ("2d", {"boundary": "free"}, ()),
]
SINCE_0_3 = [
    ("2d", {}, ("init",)),
    ("2d", {}, (*OPERATOR, "init")),
    ("2d", {}, ("coefficients",)),
    ("batch", L1, ("coefficients", "mask")),
    ("2d", POISSON, ("background",)),
    ("2d", POISSON, (*OPERATOR, "background:y")),
    ("batch", {}, (*OPERATOR, "preconditioner")),
]
SINCE_0_4 = [
    ("ROF", "2d", {}, ("low", "high")),
    ("ROF", "2d", {"solver": "admm"}, ("low", "kernel")),
    ("TGV", "batch", {}, (*OPERATOR, "low", "high")),
    ("Filters", "2d", {}, ()),
    ("Filters", "2d", {"norm": "isotropic"}, ()),
    ("Filters", "2d", {"huber": 0.05}, ("mask", "init")),
    ("Filters", "2d", L1 | BOUNDS, ("kernel",)),
    ("Filters", "2d", POISSON, OPERATOR),
    ("Graph", "1d", {}, ()),
    ("Graph", "1d", {}, ("mask", "low")),
]


def inputs_of(name, shape):
    """Returns everything that a call on images of that shape may be given."""
    dims, size = len(shape) - 2, math.prod(shape[1:])
    kind = torch.complex128 if name == "complex" else torch.float64

    def rand(*shape, dtype=torch.float64):
        return torch.rand(shape, dtype=dtype)

    f = rand(*shape, dtype=kind)
    if name == "wide":
        return {"f": f}
    matrix = rand(7, size, dtype=kind) * (rand(7, size) > 0.6) / 2
    kernel = rand(*(3, 2, 2, 1)[:dims])
    found = {
        "f": f,
        "y": f.flatten(1) @ matrix.T + 0.1 * rand(len(f), 7),
        "matrix": matrix,
        "norm": 1.1 * torch.linalg.matrix_norm(matrix, 2),
        "kernel": kernel / kernel.sum(),
        "mask": (0.5 + rand(*shape)) * (rand(*shape) > 0.25),
        "mask:positive": 0.5 + rand(*shape),
        "mask:y": (0.5 + rand(len(f), 7)) * (torch.arange(7) != 2),
        "lam": 0.02 + 0.1 * rand(*shape),
        "axes": 0.02 + 0.1 * rand(dims),
        "direction": (rand(*shape[:2], dims, *shape[2:]) - 0.5) / math.sqrt(dims),
        "init": rand(*shape, dtype=kind),
        "coefficients": 0.2 + rand(*shape[:2], 3, *shape[2:]),
        "background": 0.2 * rand(*shape),
        "background:y": 0.2 * rand(len(f), 7),
        "preconditioner": 0.5 + rand(7),
    }
    # These take no random draws, so that the other inputs stay those of release 0.3.
    return found | {"low": 0.2 + found["background"], "high": 0.6 + found["background"]}


def _case(model, data, options, names):
    options = options | ({} if data == "wide" else {"dims": len(SHAPES[data]) - 2})
    if options.get("fidelity") == "l1":  # The default weights would leave f as it is.
        layer = layer_of(model, {})
        options |= {n: round(8 * getattr(layer, n).item(), 3) for n in layer.weight_names}
    return model, data, options, names if "y" in names else (*F, *names)


def _through_operator(names):
    return (*OPERATOR, *("mask:y" if name.startswith("mask") else name for name in names))


def iterates():
    """Yields the calls with a fixed count. A release leaves out those that it refuses.

    Where both counts and both gradients would be too many, they take turns. The count of 45 passes
    three changes of the steps in a solve with an operator.
    """
    turns = count()
    settings = [{"iterations": 7}, {"iterations": 45} | IMPLICIT]
    settings += [{"iterations": 45}, {"iterations": 7} | IMPLICIT]

    def case(model, solver, data, options, names, setting=None):
        setting = setting or settings[next(turns) % 4]
        if solver == "auto" and data not in ("1d", "3d", "wide"):
            setting = setting | {"iterations": 7}  # That shows which method it takes.
        return _case(model, data, {"solver": solver, "backend": "torch"} | setting | options, names)

    for data, options, names in VARIANTS:
        for solver in ("auto", *SOLVERS["ROF"]):
            yield case("ROF", solver, data, options, names)
        if "kernel" not in names:
            for solver in ("auto", "pdhg", "admm"):
                yield case("ROF", solver, data, options, _through_operator(names))
        next(turns)
    for model in (*MODELS[1:], "Spots"):
        for variant, solver in product(FOR_OTHER_MODELS, ("auto", *SOLVERS["ROF"])):
            if solver in ("pdhg", "admm") or variant[:2] == ("2d", {}):
                yield case(model, solver, *variant)
    for solver, setting in product(("pdhg", "admm"), settings):
        yield case("ROF", solver, "batch", {}, (*OPERATOR, "norm"), setting)
        yield case("TGV", solver, "batch", BOUNDS, (*OPERATOR, "mask:y"), setting)
    for names in ((), OPERATOR):
        yield case("ROF", "auto", "2d", {"backward_iterations": 12}, names, settings[3])
    yield case("ROF", "auto", "wide", {}, (), settings[2])
    compiled = [("ROF", "2d", {}, ()), ("ROF", "2d", POISSON, OPERATOR), ("TGV", "1d", {}, ())]
    for (model, data, options, names), setting in product(compiled, settings[1:3]):
        yield case(model, "pdhg", data, options | {"backend": "auto"}, names, setting)
    for variant, solver in product(SINCE_0_3, ("pdhg", "admm")):
        yield case("ROF", solver, *variant)
    for names in (("init",), ("coefficients",)):
        yield case("TGV", "auto", "1d", {}, names)
    yield case("ROF", "fista", "2d", {}, ("init",))
    for model in ("TGV", "InfConv"):  # long enough for the cap on their auxiliary steps to act
        weak = {"lam": 0.002, "mu": 0.0004}
        yield case(model, "pdhg", "2d", weak, ("coefficients",), {"iterations": 150})
    for (model, *variant), setting in product(SINCE_0_4, settings[::2]):
        yield case(model, "pdhg", *variant, setting)
    for model, data in (("Filters", "2d"), ("Graph", "1d")):
        yield case(model, "auto", data, {"backend": "auto"}, (), settings[2])


def warm_starts():
    """Yields the calls that are continued, each with the options of the solve before it."""
    cases = [("ROF", data, options, names) for data, options, names in VARIANTS]
    cases = [case for case in cases if "bregman" not in case[2] and case[1] != "4d"]
    cases += [("ROF", "2d", {"solver": solver}, ()) for solver in SOLVERS["ROF"]]
    cases += [(model, "2d", {}, ()) for model in (*MODELS[1:], "Spots")]
    cases += [
        ("ROF", "batch", {}, OPERATOR),
        ("ROF", "2d", {"solver": "admm"} | BOUNDS, OPERATOR),
        ("ROF", "2d", POISSON, (*OPERATOR, "mask:y")),
        ("ROF", "complex", L1, OPERATOR),
        ("ROF", "bands", COUPLED, OPERATOR),
        ("TGV", "complex", {}, OPERATOR),
        ("TGV", "colour", COUPLED, ()),
        ("TGV", "bands", COUPLED | {"spacing": (2.0, 3.0)}, ()),
        ("Filters", "2d", {}, ()),
        ("Filters", "2d", {"norm": "isotropic"}, OPERATOR),
        ("Graph", "1d", {}, ()),
    ]
    for model, data, options, names in cases:
        case = _case(model, data, options | {"iterations": 13, "backend": "torch"}, names)
        yield case, case[2]

    # How these were found may change, but their stored states must still start a solve.
    later = {"iterations": 13, "backend": "torch"}
    yield _case("ROF", "1d", later, ()), {"dims": 1}  # The direct solver finds this one.
    yield _case("ROF", "2d", later, ()), {"backend": "torch"}
    yield _case("TGV", "2d", later, ()), {"backend": "torch", "tol": 1e-2}
