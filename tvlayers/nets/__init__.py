"""Small networks that predict a layer's weights pixel by pixel."""

from ._denoiser import DenoisingNet, pretrained
from ._neighbours import Neighbours
from ._prediction import Draft
from ._refiner import Refiner
from ._unet import Residual, UNet
from ._weight_maps import WeightMapNet

__all__ = ["DenoisingNet", "Refiner", "WeightMapNet", "pretrained"]

# Pickles name the nets and their parts by this module, so that the files behind it may change.
for _kind in (DenoisingNet, Refiner, WeightMapNet, Draft, Neighbours, Residual, UNet):
    _kind.__module__ = __name__
