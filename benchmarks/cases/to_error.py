"""The cases that are timed to a relative error."""

import tvlayers

from .. import contenders, inputs, scans
from ..bench import Bench
from ..compiled import compiled
from ..contenders import chambolle, deepinv, ours
from ..race import Race

MODELS = ("ROF", "TV2", "TVTV2", "TGV", "InfConv", "TVStokes", "TVHs")
STENCIL_MODELS = MODELS[:4]  # the others need cosine transforms


def _limit(bench: Bench) -> int:
    return bench.pick(2500, 45)


def rof(bench: Bench) -> Race:
    f, lam = inputs.noisy(inputs.camera(bench.pick(512, 12))), 0.1
    field = [
        ours(tvlayers.ROF(lam)),
        *deepinv("ROF", lam, _limit(bench)),
        chambolle(lam, bench.pick(12_000, 150)),
        contenders.bregman(lam),
        contenders.pyproximal(lam),
        contenders.prox_tv(lam),
        compiled(tvlayers.ROF(lam), bench.quick),
    ]
    return Race(bench, "rof", f, field)


def rof_strong(bench: Bench) -> Race:
    f, lam = inputs.noisy(inputs.camera(bench.pick(512, 6))), 0.5
    one_grid = ours(tvlayers.ROF(lam), f"{contenders.OURS}, pdhg")
    field = [ours(tvlayers.ROF(lam, solver="multigrid"), energy=one_grid.energy), one_grid]
    field += [*deepinv("ROF", lam, _limit(bench)), contenders.bregman(lam)]
    return Race(bench, "rof-strong", f, field)


def rof_colour(bench: Bench) -> Race:
    f, lam = inputs.noisy(inputs.astronaut(bench.pick(512, 6))), 0.1
    field = [ours(tvlayers.ROF(lam)), *deepinv("ROF", lam, _limit(bench)), contenders.bregman(lam)]
    return Race(bench, "rof-colour", f, field)


def rof_volume(bench: Bench) -> Race:
    f, lam = inputs.noisy(inputs.volume(bench.pick(128, 5))), 0.1
    field = [ours(tvlayers.ROF(lam, dims=3)), *deepinv("ROF", lam, _limit(bench), dims=3)]
    return Race(bench, "rof-volume", f, field)


def tgv(bench: Bench) -> Race:
    f, ths = inputs.noisy(inputs.camera(bench.pick(512, 6))), 0.8
    return Race(
        bench,
        "tgv",
        f,
        [ours(tvlayers.TGV(ths * 0.1, ths * 0.15)), *deepinv("TGV", ths, _limit(bench))],
    )


def mri(bench: Bench) -> Race:
    scan = scans.mri(bench.pick(256, 8))
    field = scans.for_mri(scan, bench.pick((1, 3), (1,)), bench.pick(1000, 10))
    return Race(bench, "mri", scan.y, field, (1e-3,))


def signals(bench: Bench, name: str, lam: float) -> Race:
    f = inputs.noisy(inputs.signals(*bench.pick((64, 16_384), (3, 40))))
    return Race(bench, name, f, contenders.for_signals(lam))
