"""What the command must know of each model and data term before torch is imported."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Model:
    layer: str  # its name in `tvlayers`
    weights: tuple[str, ...]
    any_data_term: bool = True  # takes a mask, a kernel and the L1 term
    switches_off: tuple[str, ...] = ()  # weights of which one zero leaves no prior at all

    def is_identity(self, weights: dict[str, float]) -> bool:
        return not any(weights.values()) or not all(weights[name] for name in self.switches_off)


@dataclass(frozen=True)
class Fidelity:
    takes_counts: bool = False
    has_automatic_weight: bool = True


FIDELITIES = {
    "l2": Fidelity(),
    "l1": Fidelity(has_automatic_weight=False),
    "poisson": Fidelity(takes_counts=True),
}

MODELS = {
    "rof": Model("ROF", ("lam",)),
    "tv2": Model("TV2", ("mu",)),
    "tvtv2": Model("TVTV2", ("lam", "mu")),
    "infconv": Model("InfConv", ("lam", "mu"), switches_off=("lam", "mu")),
    "tgv": Model("TGV", ("lam", "mu"), switches_off=("lam", "mu")),
    "tv-stokes": Model("TVStokes", ("lam", "mu"), any_data_term=False, switches_off=("lam",)),
    "tv-hs": Model("TVHs", ("lam",), any_data_term=False),
}

LEARNED = "learned"  # the pretrained nets, which have no weights to give and only denoise


def model_name(text: str) -> str:
    """Accept a model as the layer or the function spells it too: TVStokes, tv_stokes."""
    letters = text.lower().replace("_", "").replace("-", "")
    return next((name for name in (*MODELS, LEARNED) if name.replace("-", "") == letters), text)


def part_names(model: str) -> tuple[str, ...]:
    """What `decompose` writes."""
    return ("cartoon", "smooth", "residual") if model == "infconv" else ("cartoon", "residual")
