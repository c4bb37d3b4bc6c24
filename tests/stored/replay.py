"""Makes the calls that a release stored, through public names only.

`make.py` stores what these functions return, and `test_release.py` compares. What they do with a
stored case must therefore stay the same.
"""

import torch

import tvlayers
import tvlayers.functional
from tests.stored import own

OWN_MODELS = {
    "Spots": own.Spots,
    "Filters": lambda **options: tvlayers.Analysis(own.filters(2), **options),  # for "2d" inputs
    "Graph": lambda **options: tvlayers.Analysis(own.graph(9), **options),  # for "1d" inputs
}


def layer_of(model, options):
    return (OWN_MODELS.get(model) or getattr(tvlayers, model))(**options)


def arguments_of(names, inputs):
    """Returns the data, the keywords of a call, and the tensors that they are made of.

    Each name picks one of the inputs. What follows a colon tells variants of one argument apart.
    """
    given = {name.partition(":")[0]: inputs[name].clone().requires_grad_() for name in names}
    leaves = dict(given)
    settings = {
        n: given.pop(n).detach()
        for n in ("norm", "preconditioner")
        if leaves.pop(n, None) is not None
    }
    if "matrix" in given:
        module = own.Matrix(given.pop("matrix").detach(), inputs["f"].shape[1:])
        settings |= {"norm": settings["norm"].item()} if "norm" in settings else {}
        given["operator"] = tvlayers.Operator(module, module.adjoint, **settings)
        leaves["matrix"] = module.matrix
    if "axes" in given:
        given["lam"] = tvlayers.PerAxis(*given.pop("axes"))
    if "low" in given:
        given["bounds"] = given.pop("low"), given.pop("high", None)
    return given.pop("y" if "operator" in given else "f"), given, leaves


def real(x):
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def differentiated(model, options, names, inputs):
    """Returns the result of a call, and a loss's gradient by each of its tensors and weights."""
    layer = layer_of(model, options | {"learnable": True}).double()
    f, call, leaves = arguments_of(names, inputs)
    leaves |= dict(layer.named_parameters())
    u = real(layer(f, **call))
    loss = (u * torch.arange(u.numel(), dtype=u.dtype).cos().view(u.shape) + u.square()).sum()
    found = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
    gradients = {f"gradient by {n}": real(x) for n, x in zip(leaves, found, strict=True)}
    return {"u": u.detach()} | gradients


def solved(model, options, names, inputs, init=None):
    f, call, _ = arguments_of(names, inputs)
    with torch.no_grad():
        return layer_of(model, options).double().solve(f, init=init, **call)


def with_gradient(module, f, *others):
    """Returns the results of a module, and the gradient of their squares by its first input."""
    f = f.clone().requires_grad_()
    found = module(f, *others)
    found = found if isinstance(found, tuple) else (found,)
    (gradient,) = torch.autograd.grad(sum(x.square().sum() for x in found), f)
    return [*(x.detach() for x in found), gradient]
