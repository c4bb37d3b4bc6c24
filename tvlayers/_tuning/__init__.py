"""Weights chosen from noisy data alone."""

from .choose import tune

__all__ = ["tune"]
