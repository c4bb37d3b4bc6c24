from typing import Any, Self, Unpack

from torch import Tensor, nn

from .._layer.call import TRANSFORM_ARGUMENT
from .._layer.layer import Layer
from .._layer.options import NAMES, LayerKeywords, Options, parse
from .._layer.weights import Weight
from .._linops.transforms import checked_transform, dims_of, modules_of
from .._problem.grid.terms import TRANSFORM, Grid, Term


class Analysis(Layer):
    """Minimises ½‖u - f‖² + Σ lam |Ku| for a linear transform K of your own.

    K may be learned filters, a wavelet transform, or the differences along a graph's edges. It is
    called in every iteration, so the layer runs eagerly, and cannot be exported.

    Args:
        transform: K, from (batch, C, *spatial) to (batch, M, *sites). It is a linear `nn.Module`,
            such as a `Conv2d` without bias, or anything that `operator=` takes. Its parameters
            become the layer's, and get gradients whatever `learnable` is.
        lam: The weight, in the units of f over those of K. It broadcasts to K's result, or has one
            value for each of the M entries.
        **options: The options that the layers share, such as `tol` and `learnable`.

    Options that differ:
        norm: "anisotropic", the default, gives each entry its own absolute value. With "isotropic"
            the M entries at a site share a Euclidean norm.
        dims: The number of spatial axes. It defaults to that of a convolution in the transform, to
            1 for a graph, and otherwise to 2.
        huber: Below this length, in the units of Ku, the pointwise norm turns quadratic.
        solver: "auto", "adaptive" or "pdhg". Here they all mean PDHG with steps that adapt.

    Example:
        >>> filters = torch.nn.Conv2d(1, 8, 3, padding=1, bias=False)
        >>> tvlayers.Analysis(filters, lam=0.05)(torch.rand(1, 16, 16)).sum().backward()
        >>> filters.weight.grad.shape
        torch.Size([8, 1, 3, 3])

    The model follows Elad, Milanfar and Rubinstein (2007).
    """

    _refused = ("boundary", "spacing", "couple_channels", "direction")  # those belong in K

    def __init__(self, transform: Any, lam: Weight = 0.1, **options: Unpack[LayerKeywords]) -> None:
        defaults = {"norm": "anisotropic", "dims": dims_of(transform) or Options.dims}
        super().__init__({"lam": lam}, **(defaults | options))
        self.transform = transform

    @staticmethod
    def terms(grid: Grid) -> list[Term]:
        return [Term("lam", [grid.u.then(TRANSFORM)])]

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "transform":
            return super().__setattr__(name, value)
        value = checked_transform(value, self.options.dims)
        for old in ("transform", "transform_modules"):
            self._modules.pop(old, None)
        if not isinstance(value, nn.Module):  # so that its parameters are the layer's too
            self.transform_modules = nn.ModuleList(modules_of(value))
        return super().__setattr__(name, value)

    def _arguments(
        self, f: Tensor, weights: dict[str, Any], others: dict[str, Any]
    ) -> tuple[Tensor, dict[str, Any]]:
        f, arguments = super()._arguments(f, weights, others)
        return f, arguments | {TRANSFORM_ARGUMENT: self.transform}

    def replace(self, **changes: Any) -> Self:
        """A new layer with the same weight and keywords, and a copy of K, but for `changes`."""
        transform, own = changes.pop("transform", None), ("transform", "lam", "learnable")
        parse({name: x for name, x in changes.items() if name not in (*NAMES, *own)}, own)
        if transform is None:
            return super().replace(**changes)
        new = super().replace(**{"dims": dims_of(transform) or self.options.dims} | changes)
        new.transform = transform
        return new

    def extra_repr(self) -> str:
        # The base leaves this value out, as it is the default of all other layers.
        is_isotropic = self.options.norm == "isotropic"
        return super().extra_repr() + (", norm='isotropic'" if is_isotropic else "")
