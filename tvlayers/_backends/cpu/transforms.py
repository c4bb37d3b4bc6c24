"""The whole-image transforms on arrays of shape (planes, *spatial)."""

import numpy as np
import torch

from ..._problem.spectra import TRANSFORMS


def transform(kind: str, source: np.ndarray, target: np.ndarray, threads: int) -> None:
    """Fills `target`, which may be `source` itself."""
    if kind in ("cosine", "uncosine"):
        import scipy.fft  # slow to import, and most models never get here

        if target is not source:
            np.copyto(target, source)
        function = scipy.fft.dctn if kind == "cosine" else scipy.fft.idctn
        axes = range(1, source.ndim)
        result = function(target, axes=axes, norm="ortho", overwrite_x=True, workers=threads)
        if not np.may_share_memory(result, target):
            np.copyto(target, result)
    else:
        torch.from_numpy(target).copy_(TRANSFORMS[kind](torch.from_numpy(source), source.ndim - 1))
