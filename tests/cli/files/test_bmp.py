import struct

import numpy as np
import pytest

from tvlayers._cli.files import FileError, read


def bmp(path, words, masks, compression=3, top_down=False):
    height, width = words.shape
    rows = [row.tobytes() for row in (words if top_down else words[::-1])]
    body = b"".join(row + bytes(-len(row) % 4) for row in rows)
    sizes = 56 if len(masks) == 4 else 40, width, -height if top_down else height
    header = struct.pack("<IiiHHI20x", *sizes, 1, 8 * words.itemsize, compression)
    header += struct.pack(f"<{len(masks)}I", *masks)
    path.write_bytes(b"BM" + struct.pack("<8xI", 14 + len(header)) + header + body)
    return path


@pytest.mark.parametrize("top_down", [False, True])
@pytest.mark.parametrize(
    ("word", "bits", "shifts", "white"),
    [
        ("<u4", 8, (24, 4, 16), 255),
        ("<u2", 4, (8, 4, 0, 12), 255),
        ("<u4", 10, (20, 10, 0), 65535),
    ],
)
def test_channels_lie_where_their_masks_say(tmp_path, noise, word, bits, shifts, white, top_down):
    levels = noise((4, 5, len(shifts)), "u2") >> (16 - bits)
    words = (levels.astype(int) << shifts).sum(-1).astype(word)
    masks = [2**bits - 1 << shift for shift in shifts]
    picture = read(bmp(tmp_path / "a.bmp", words, masks, top_down=top_down))
    np.testing.assert_array_equal(picture.samples(), np.rint(levels / (2**bits - 1) * white))


def test_a_rare_kind_is_not_called_damaged_but_a_cut_one_is(tmp_path, noise):
    with pytest.raises(FileError, match=r"rare kind of BMP.*save it as PNG"):
        read(bmp(tmp_path / "a.bmp", noise((4, 5), "<u4"), [], compression=4))
    path = bmp(tmp_path / "a.bmp", noise((4, 5), "<u4"), [0xFF0, 0xF, 0xF000])
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(FileError, match="truncated"):
        read(path)
