"""The best weights for one image, found with its clean version."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize
from torch import Tensor


def best(layer: Any, f: Tensor, score: Callable[[Tensor], float], **call: Tensor) -> Any:
    """A copy of the layer with the weights of highest score, searched for from its own."""
    names = layer.weight_names
    start = np.log2([float(getattr(layer, name)) for name in names])

    def weights(x: np.ndarray) -> dict[str, float]:
        return dict(zip(names, (2**x).tolist(), strict=True))

    options = {
        "initial_simplex": np.vstack([start, start + 0.6 * np.eye(len(names))]),
        "xatol": 0.05 if len(names) == 1 else 0.15,
        "fatol": np.inf,
        "maxfev": 45,
    }
    found = minimize(
        lambda x: -score(layer(f, **weights(x), **call)),
        start,
        method="Nelder-Mead",
        options=options,
    )
    return layer.replace(**weights(found.x))
