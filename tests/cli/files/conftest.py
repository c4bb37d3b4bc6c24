import numpy as np
import pytest
from PIL import ImageCms

from tvlayers._cli.files import format_named, read, write


@pytest.fixture
def noise():
    """Seeded pixels that use the whole range of their type."""
    generator = np.random.default_rng(0)

    def draw(shape, dtype="u1"):
        dtype = np.dtype(dtype)
        if dtype.kind == "f":
            return (generator.standard_normal(shape) * 900).astype(dtype)
        if dtype.kind == "b":
            return generator.random(shape) < 0.5
        limits, native = np.iinfo(dtype), dtype.newbyteorder("=")
        return generator.integers(limits.min, limits.max, shape, native, True).astype(dtype)

    return draw


@pytest.fixture
def profile():
    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.fixture
def rewritten(tmp_path):
    """Read a file, write it again, and return the new path."""

    def rewrite(path, suffix=None, **options):
        target = tmp_path / f"{path.stem}-again{suffix or path.suffix}"
        write(read(path), target, format_named(target.suffix), **options)
        return target

    return rewrite
