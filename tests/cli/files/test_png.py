"""Fixtures are written, and results read, by pypng, which the product does not use."""

import numpy as np
import png
import pytest
from PIL import Image

from tvlayers._cli.files import FileError, format_named, read, write


def save(path, samples, **options):
    with path.open("wb") as stream:
        writer = png.Writer(samples.shape[1], samples.shape[0], **options)
        writer.write(stream, samples.reshape(len(samples), -1).tolist())
    return path


def load(path):
    width, height, rows, info = png.Reader(bytes=path.read_bytes()).read()
    return np.array(list(rows)).reshape(height, width, -1), info


@pytest.mark.parametrize("interlace", [False, True])
@pytest.mark.parametrize(
    ("bits", "channels"), [(1, 1), *((bits, n) for bits in (8, 16) for n in (1, 2, 3, 4))]
)
def test_every_bit_comes_back(tmp_path, noise, rewritten, capfd, bits, channels, interlace):
    samples = noise((5, 11, channels), "u2") >> (16 - bits)
    kind = {"bitdepth": bits, "greyscale": channels < 3, "alpha": channels % 2 == 0}
    path = save(tmp_path / "a.png", samples, interlace=interlace, **kind)
    np.testing.assert_array_equal(read(path).samples(), samples)
    assert read(path).channels == (1 if channels < 3 else 3)
    again, info = load(rewritten(path))
    np.testing.assert_array_equal(again, samples)
    assert kind.items() <= info.items()
    assert capfd.readouterr().err == ""


def test_a_palette_is_kept_until_the_colours_change(tmp_path, noise, rewritten):
    palette = [(255, 0, 0, 0), (0, 200, 9, 128), (1, 2, 3, 255), (9, 9, 90, 255)]
    indices = noise((6, 7, 1)) % 4
    path = save(tmp_path / "a.png", indices, palette=palette, bitdepth=2)
    again, info = load(rewritten(path))
    colours = np.array(palette)[indices[..., 0]]
    np.testing.assert_array_equal(np.array(info["palette"])[again[..., 0]], colours)

    picture = read(path)
    write(picture.with_values(picture.pixels // 2), tmp_path / "b.png", format_named("png"))
    np.testing.assert_array_equal(load(tmp_path / "b.png")[0], colours // [2, 2, 2, 1])


@pytest.mark.parametrize("bits", [1, 8, 16])
def test_a_colour_key_becomes_alpha(tmp_path, noise, bits):
    samples = noise((6, 7, 1)) % 2
    path = save(tmp_path / "a.png", samples, greyscale=True, bitdepth=bits, transparent=1)
    np.testing.assert_array_equal(read(path).alpha == 0, samples == 1)


def test_16_bit_colour_keeps_gamma_and_resolution(tmp_path, noise, rewritten):
    scale = {"x_pixels_per_unit": 11811, "y_pixels_per_unit": 5000, "unit_is_meter": True}
    samples = noise((4, 5, 3), "u2")
    path = save(tmp_path / "a.png", samples, greyscale=False, bitdepth=16, gamma=0.5, **scale)
    info = load(rewritten(path))[1]
    assert (info["gamma"], tuple(info["physical"])) == (0.5, (11811, 5000, True))


def test_an_animation_is_not_cut_to_its_first_frame(tmp_path, noise):
    first, second = (Image.fromarray(noise((4, 4, 3))) for _ in range(2))
    for name in ("a.png", "a.webp"):
        first.save(tmp_path / name, save_all=True, append_images=[second])
        with pytest.raises(FileError, match="animation"):
            read(tmp_path / name)


def test_a_flipped_bit_is_found(tmp_path, noise):
    path = save(tmp_path / "a.png", noise((9, 9, 1)), greyscale=True)
    damaged = bytearray(path.read_bytes())
    damaged[-30] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(FileError, match="checksum"):
        read(path)
