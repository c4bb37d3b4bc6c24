"""What one call costs beside another, with the processor's widest vectors and with AVX2.

`ATEN_CPU_CAPABILITY=avx2` limits the vectors of our kernels as it does those of torch.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import tvlayers
from examples.formulas import gaussian_kernel

from .. import inputs
from ..bench import Bench, Row, keep_freed_memory, threads
from ..probe import measure, workload

Call = Callable[[], object]
Pair = tuple[str, Call, Call, float]  # what is compared, the two calls, and a factor for the ratio
AVX2 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}
SPECTRAL_MODELS = ("InfConv", "TVHs", "TVStokes")


def run(bench: Bench) -> Iterator[Row]:
    yield from rows(bench.device, bench.quick)
    if bench.device == "cpu" and torch.backends.cpu.get_cpu_capability() == "AVX512":
        yield from measure(f"{__name__}.in_new_process", AVX2, device="cpu", quick=bench.quick)


def in_new_process(device: str, quick: bool) -> list[Row]:
    keep_freed_memory()
    return rows(device, quick)


def rows(device: str, quick: bool) -> list[Row]:
    bench, found = Bench(Path(), Path(), device, quick), []
    vectors = torch.backends.cpu.get_cpu_capability() if device == "cpu" else device
    for group in (_default_calls, _backward, _tolerance, _mirrored, _sizes):
        for what, call, base, factor in group(bench):
            # In turns, and the best of each, as the ratio is what counts.
            turns = [[bench.seconds(x, 0.1) for x in (call, base)] for _ in range(bench.pick(3, 1))]
            over, under = map(min, zip(*turns, strict=True))
            found.append({"what": what, "vectors": vectors, "ratio": factor * over / under})
    return found


def _photograph(bench: Bench, height: int = 512, width: int = 512) -> Tensor:
    crop = ..., slice(bench.pick(height, 8)), slice(bench.pick(width, 8))
    return inputs.noisy(inputs.camera(512))[crop].contiguous().to(bench.device)


def _call(
    bench: Bench, model: str, f: Tensor, gradient: str | None = None, **options: object
) -> Call:
    return partial(workload(model, gradient, bench.device, **options), f)


def _default_calls(bench: Bench) -> Iterator[Pair]:
    f = _photograph(bench)
    for model in bench.pick(SPECTRAL_MODELS, ("TVHs",)):
        what = f"{model}: the default call at 512², over 80 ROF iterations"
        yield what, _call(bench, model, f), _call(bench, "ROF", f, iterations=80), 1
    for lam in bench.pick((0.5, 2), ()):
        what = f"ROF(lam={lam}): the default call at 512², over 80 ROF iterations"
        yield what, _call(bench, "ROF", f, lam=lam), _call(bench, "ROF", f, iterations=80), 1
    for model in bench.pick(SPECTRAL_MODELS, ()):
        for size in ((481, 321), (509, 509)):
            odd, what = (
                _photograph(bench, *size),
                f"{model}: a pixel at {size[0]}×{size[1]}, over one at 512²",
            )
            yield what, _call(bench, model, odd), _call(bench, model, f), f.numel() / odd.numel()


def _backward(bench: Bench) -> Iterator[Pair]:
    f = inputs.patches(bench.pick((16, 1, 128, 128), (2, 1, 8, 8))).to(bench.device)
    for model in bench.pick(("ROF", "TGV"), ("ROF",)):
        for gradient in ("unrolled", "implicit"):
            what = (
                f"{model}, 16×1×128², 50 iterations: both passes over the forward one, {gradient}"
            )
            both, forward = (_call(bench, model, f, x, iterations=50) for x in (gradient, None))
            yield what, both, forward, 1

    size = bench.pick((32, 64, 56, 56), (2, 3, 8, 8))
    tiles, maps = (x(size).to(bench.device) for x in (inputs.patches, inputs.feature_maps))
    convolution = torch.nn.Conv2d(size[1], size[1], 3, padding=1).to(bench.device)

    def convolved() -> object:
        x = tiles.detach().requires_grad_()
        return torch.autograd.grad(convolution(x).square().sum(), [x, *convolution.parameters()])

    for name, x, count in (
        ("noisy tiles", tiles, 20),
        ("noisy tiles", tiles, None),
        ("feature maps", maps, None),
    ):
        call = _call(bench, "ROF", x, "unrolled", iterations=count, lam=[0.1] * size[1])
        how = f"{count} iterations" if count else "default"
        yield f"ROF, 32×64×56² {name}, {how}: both passes over a 3×3 Conv2d's", call, convolved, 1


def _tolerance(bench: Bench) -> Iterator[Pair]:
    f = _photograph(bench)
    for model in bench.pick(("ROF", "TGV"), ("ROF",)):
        layer = getattr(tvlayers, model)(tol=1e-4, solver="adaptive").to(bench.device)
        fixed = layer.replace(tol=None, iterations=int(layer.solve(f).iterations))
        what = f"{model}: a solve to tol=1e-4, over the same count without it"
        yield what, partial(layer, f), partial(fixed, f), 1


def _mirrored(bench: Bench) -> Iterator[Pair]:
    kernel, f = gaussian_kernel(1.5, radius=3).to(bench.device), _photograph(bench)
    layers = (
        tvlayers.ROF(0.02, kernel_boundary=x).to(bench.device) for x in ("reflect", "periodic")
    )
    mirrored, wrapped = (partial(layer, f, kernel=kernel) for layer in layers)
    yield "ROF, 512², default: a mirrored blur over a wrapped one", mirrored, wrapped, 1


def _sizes(bench: Bench) -> Iterator[Pair]:
    f, rof = _photograph(bench), workload("ROF", None, bench.device, iterations=50)
    others = {
        "4096²": inputs.noisy(inputs.camera(bench.pick(4096, 16))),
        "a batch of 16²": inputs.patches(bench.pick((1024, 1, 16, 16), (4, 1, 4, 4))),
        "512² of denormal numbers": f * 1e-39,
    }
    for name, x in others.items():
        what = f"ROF: a pixel of {name}, over one of a 512² photograph"
        yield what, partial(rof, x.to(bench.device)), partial(rof, f), f.numel() / x.numel()
    bands = inputs.patches(bench.pick((1, 64, 128, 128), (1, 5, 4, 4))).to(bench.device)
    coupled = _call(bench, "ROF", bands, iterations=50, couple_channels=True)
    yield "ROF: 64 coupled channels, over the same apart", coupled, partial(rof, bands), 1
    if bench.device == "cpu":
        yield "ROF, 512²: one thread over two", threads(1)(partial(rof, f)), partial(rof, f), 1
    tiny, convolution = f[..., :16, :16].contiguous(), torch.nn.Conv2d(1, 1, 3).to(bench.device)
    what = "ROF, 16², one iteration: a call over one of Conv2d(1, 1, 3)"
    yield (
        what,
        _call(bench, "ROF", tiny, iterations=1),
        torch.no_grad()(partial(convolution, tiny)),
        1,
    )
