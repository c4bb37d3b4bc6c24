import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage

from training_examples.classification.digits import Digits
from training_examples.common.errors import InputError
from training_examples.common.images import load_splits, read_folder, read_photo
from training_examples.restoration.photographs import Photographs


def prepared(folder, **settings):
    torch.manual_seed(0)
    data = Photographs(str(folder), crop=40, **settings)
    data.setup("fit")
    return data


def test_no_image_is_in_two_sets_even_if_the_folder_has_copies(photos):
    shutil.copy(photos / "1.png", photos / "copy.PNG")
    with pytest.warns(UserWarning, match="copy.PNG is left out"):
        splits = load_splits(photos, None, 1, hold_out_every=4)
    names = {split: "".join(p.path.stem for p in part) for split, part in splits.items()}
    assert names == {"val": "04", "test": "15", "train": "2367"}


def test_the_default_photographs_need_no_folder():
    splits = load_splits(None, None, 3, hold_out_every=20)
    assert len({photo.fingerprint for part in splits.values() for photo in part}) == 10


def test_a_training_image_among_the_test_images_is_refused(photos, tmp_path):
    (test := tmp_path / "test").mkdir()
    Image.open(photos / "3.png").convert("RGB").save(test / "other.bmp")
    with pytest.raises(InputError, match=r"other\.bmp has the same pixels as .*3\.png"):
        load_splits(photos, test, 1, hold_out_every=20)


def test_a_folder_may_hold_subfolders_and_clutter(photos):
    (photos / "more").mkdir()
    (photos / "7.png").rename(photos / "more/7.png")
    for name in ["Thumbs.db", "notes.txt", "._0.png"]:
        (photos / name).write_text("not an image")
    assert len(read_folder(photos, 1)) == 8


def test_deep_images_are_scaled_to_the_same_white(photos, tmp_path):
    grey = np.array(Image.open(photos / "0.png"))
    Image.fromarray(grey.astype(np.uint16) * 257).save(tmp_path / "deep.png")
    tifffile.imwrite(tmp_path / "float.tif", grey / 255)
    for name in ["deep.png", "float.tif"]:
        np.testing.assert_allclose(read_photo(tmp_path / name, 1).pixels[0], grey / 255, atol=1e-6)
    for values in [grey.astype(np.float32), np.full((9, 9), np.nan)]:
        tifffile.imwrite(tmp_path / "odd.tif", values)
        with pytest.raises(InputError, match=r"odd\.tif"):
            read_photo(tmp_path / "odd.tif", 1)


def test_blur_noise_and_mask_are_as_stated(photos):
    batch = next(iter(prepared(photos, blur=1.5, missing=0.3, sigma=5).train_dataloader()))
    blurred = ndimage.gaussian_filter(batch["clean"], 1.5, mode="wrap", radius=4, axes=(2, 3))
    noise = (batch["observed"] - torch.from_numpy(blurred))[batch["mask"]]
    assert noise.std() == pytest.approx(5 / 255, rel=0.03)
    assert batch["mask"].float().mean() == pytest.approx(0.7, abs=0.02)
    assert not batch["observed"][~batch["mask"]].any()


def test_noise_drawn_once_is_never_redrawn_and_hides_the_clean_image(photos):
    batch = next(iter(prepared(photos, noise="once", batch_size=64).train_dataloader()))
    assert "clean" not in batch
    # 64 crops of six images; fresh noise would give about 100,000 different values.
    assert 256 < len(batch["observed"].unique()) <= 6 * 40 * 44


def test_each_epoch_has_new_crops_and_scoring_has_fixed_noise(photos):
    data = prepared(photos)
    data.trainer = SimpleNamespace(
        global_step=0, world_size=1, global_rank=0, accumulate_grad_batches=1
    )
    loader = data.train_dataloader()
    first = next(iter(loader))["observed"]
    data.trainer.global_step = len(loader)
    assert not torch.equal(next(iter(loader))["observed"], first)
    torch.testing.assert_close(list(data.test_dataloader()), list(data.test_dataloader()))


def test_the_sets_of_digits_share_no_image():
    data = Digits(size=8)
    data.setup("fit")
    images = torch.cat([images for images, _ in data.splits.values()])
    assert len(images) == len(images.unique(dim=0)) == 1797
