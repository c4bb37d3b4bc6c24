"""Reconstruction of MRI and CT scans."""

from training_examples.reconstruction.task import Reconstruction

__all__ = ["Reconstruction"]
