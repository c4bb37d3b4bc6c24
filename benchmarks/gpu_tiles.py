"""Lists the patch and the time steps of a launch that each model's iterations get on a GPU.

Run it as `python -m benchmarks.gpu_tiles`. A test keeps this copy of its table current:

| model | 1-D forward | 1-D backward | 2-D forward | 2-D backward | 3-D forward | 3-D backward |
| --- | --- | --- | --- | --- | --- | --- |
| ROF | 16, 64 steps | 16, 8 steps | 4×4, 8 steps | 4×4, 7 steps | sweeps | sweeps |
| TV2 | 16, 64 steps | 16, 8 steps | 4×4, 4 steps | 2×4, 2 steps | sweeps | sweeps |
| TVTV2 | 16, 64 steps | 16, 8 steps | 4×4, 4 steps | 2×4, 2 steps | sweeps | sweeps |
| TGV | 16, 64 steps | 16, 8 steps | 4×4, 8 steps | 2×4, 3 steps | sweeps | sweeps |
"""

from unittest.mock import patch

import torch

import tvlayers
from tvlayers._backends.gpu import engine
from tvlayers._backends.gpu.loops import Tiling

from .gpu_tally import counting
from .report.text import shape, table

MODELS = "ROF", "TV2", "TVTV2", "TGV"  # the others have transforms in their steps
SIDES = {1: 5120, 2: 80, 3: 20}  # of planes that are large, and whole patches


def tiles_of(model: str, dims: int) -> list[str]:
    """Describe the tiles of the adaptive step and its backward step on large planes, in float32."""
    layer = getattr(tvlayers, model)(dims=dims, solver="adaptive", iterations=6, backend="triton")
    f = torch.rand(1, 1, *[SIDES[dims]] * dims, requires_grad=True)
    with counting(values=False), patch.object(engine, "run_plan", wraps=engine.run_plan) as run:
        layer(f).sum().backward()
    cells = []
    for call, backward in zip(run.call_args_list, (False, True), strict=True):
        tiles = (x for x in call.args[0].recipe.pieces if isinstance(x, Tiling))
        tile = next((x for x in tiles if bool(x.loop.streamed) == backward), None)
        cells.append(f"{shape(tile.patch.sides)}, {tile.most_steps} steps" if tile else "sweeps")
    return cells


def tiles_table() -> str:
    heads = [f"{dims}-D {way}" for dims in (1, 2, 3) for way in ("forward", "backward")]
    rows = [[model, *(x for dims in (1, 2, 3) for x in tiles_of(model, dims))] for model in MODELS]
    return table(["model", *heads], rows)


if __name__ == "__main__":
    print(tiles_table())
