import numpy as np
import pytest

from tvlayers._support.tiles import cover, cube


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("halo", [0, 1, 3, 5, 20])
def test_a_tile_holds_its_core_and_all_within_the_halo_in_order(halo, wraps):
    axis, cores = np.arange(14), []
    for span in cover([4, 6, 3, 1], halo, wraps):
        tile = np.concatenate([axis[part] for part in span.parts])
        cores.append(tile[span.core])
        distance = abs(axis[:, None] - cores[-1])
        distance = np.minimum(distance, len(axis) - distance) if wraps else distance
        assert tile.tolist() == axis[distance.min(1) <= halo].tolist()
        assert span.length == len(tile)
    assert [core.tolist() for core in cores] == [x.tolist() for x in np.split(axis, [4, 10, 13])]


@pytest.mark.parametrize(
    ("space", "most", "sides"),
    [
        ((500, 500, 500), 100**3, [100, 100, 100]),
        ((500, 500, 500), 100**3 - 1, [99, 100, 101]),
        ((500, 4, 500), 100**3 // 4, [250, 4, 250]),
        ((5, 6), 1000, [5, 6]),
        ((5, 6), 0, [1, 1]),
    ],
)
def test_a_cube_is_as_large_as_fits(space, most, sides):
    assert cube(space, most) == sides
