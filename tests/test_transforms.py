import subprocess
import sys

import numpy as np
import PIL.Image
import pytest
import torch
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

from tvlayers import ROF, TGV
from tvlayers.transforms import Denoise


def test_only_the_image_of_a_detection_sample_changes():
    image = tv_tensors.Image(torch.rand(3, 20, 24))
    target = {
        "mask": tv_tensors.Mask(torch.randint(5, (20, 24), dtype=torch.uint8)),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 9, 9]], format="XYXY", canvas_size=(20, 24)),
        "points": tv_tensors.KeyPoints([[1.0, 2.0], [7.0, 3.0]], canvas_size=(20, 24)),
        "labels": torch.tensor([3]),
        "name": "cat",
    }
    result, kept = v2.Compose([Denoise(TGV())])(image, target)
    assert type(result) is tv_tensors.Image
    assert torch.equal(result, TGV()(image.as_subclass(torch.Tensor)))
    assert all(kept[key] is value for key, value in target.items())


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int16, torch.uint16])
def test_a_weight_means_the_same_at_every_depth(dtype):
    top = torch.iinfo(dtype).max
    step = torch.tensor([[[0, 0, top, top]]], dtype=dtype)
    result = Denoise(ROF(0.4, iterations=500))(step)
    assert result.dtype == dtype
    assert result.flatten().tolist() == [round(top * x) for x in (0.2, 0.2, 0.8, 0.8)]
    assert Denoise(ROF(0.4, mode="sharpen"))(step)[0, 0, -1].item() == top  # clipped, not wrapped


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "CMYK", "I;16", "I;16B", "F"])
def test_pillow_images_keep_their_mode_and_alpha(mode):
    image = PIL.Image.new(mode, (9, 7), 1)
    image.putpixel((4, 3), (200,) * len(mode) if len(image.getbands()) > 1 else 200)
    before = np.atleast_3d(np.array(image))
    assert Denoise(ROF(0))(image) == image
    result = Denoise(ROF(1.0))(image)
    after = np.atleast_3d(np.array(result))
    assert result.mode == mode
    assert after[3, 4, 0] < 198
    assert np.array_equal(after[..., -1], before[..., -1]) == mode.endswith("A")
    assert np.array_equal(np.atleast_3d(np.array(image)), before)


def test_a_video_goes_by_frame_or_as_a_volume():
    flicker = torch.tensor([0.0, 1.0])[:, None, None, None].repeat(1, 3, 6, 6)
    assert torch.equal(Denoise()(tv_tensors.Video(flicker)), flicker)
    result = Denoise(ROF(0.1, dims=3, iterations=300))(tv_tensors.Video(flicker))
    assert type(result) is tv_tensors.Video
    assert torch.allclose(result, 0.1 + 0.8 * flicker, atol=1e-4)


def test_a_learned_layer_works_in_a_worker():
    layer, image = ROF(learnable=True), torch.rand(1, 8, 8)
    (result,) = DataLoader([image], batch_size=None, collate_fn=Denoise(layer), num_workers=1)
    assert torch.allclose(result, layer(image))


def test_refusals():
    with pytest.raises(TypeError, match="layer must be"):
        Denoise(0.1)
    with pytest.raises(TypeError, match="Mask"):
        Denoise()(torch.ones(1, 8, 8, dtype=torch.int64))
    with pytest.raises(ValueError, match="mode 'P'"):
        Denoise()(PIL.Image.new("P", (8, 8)))
    with pytest.raises(ValueError, match="dims=3"):
        Denoise(ROF(dims=3))(tv_tensors.Image(torch.rand(3, 8, 8)))


@pytest.mark.thorough
def test_the_optional_packages_are_needed_only_by_their_adapters():
    code = """
import sys
sys.modules.update(torchvision=None, deepinv=None)
import tvlayers
tvlayers.ROF, tvlayers.tune
for name in ("transforms", "deepinv"):
    try:
        getattr(tvlayers, name)
    except ImportError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "pip install torchvision" in printed
    assert "pip install deepinv" in printed
