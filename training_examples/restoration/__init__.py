"""Denoising, deblurring and inpainting of photographs."""

from training_examples.restoration.task import (
    LayerName,
    Maps,
    Restoration,
    image_scores,
    map_panels,
)

__all__ = ["LayerName", "Maps", "Restoration", "image_scores", "map_panels"]
