"""Classifiers with total-variation layers on their input or their feature maps."""

from training_examples.classification.task import Classification, Stage

__all__ = ["Classification", "Stage"]
