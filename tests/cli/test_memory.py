"""`--memory`: what fits, what goes in chunks, what is refused, and the peak itself."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data

from tvlayers._cli import chunks, report
from tvlayers._cli.files import memory


def blobs(shape, sigma=0.1):
    random = np.random.default_rng(0)
    scene = gaussian_filter(random.standard_normal(shape, "f4"), 3) > 0
    return scene + sigma * random.standard_normal(shape, "f4")


@pytest.fixture
def only_the_solve_counts(monkeypatch):
    """Small data then need chunks under a small --memory."""
    monkeypatch.setattr(memory, "FOR_BLOCKS", 0)
    monkeypatch.setattr(memory, "FOR_KERNELS", 0)
    monkeypatch.setattr(chunks, "_FOR_DASK", 0)
    monkeypatch.setattr(memory, "return_freed_arrays", lambda: None)  # it would slow later tests


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("shape", "line"),
    [
        ((2, 200, 150), "denoise {} --lam 0.1 --mask mask.png"),
        ((2, 200, 150), "denoise {} --lam 0.1 --channel-axis 0 --couple-channels"),
        ((200, 150), "denoise {} --lam 0.05 --model tgv"),
        ((200, 150), "deblur {} --lam 0.05 --gaussian 0.7"),
        ((200, 150), "decompose {} --lam 0.1"),
        ((12, 70, 80), "denoise {} --lam 0.05 --dims 3"),
    ],
)
def test_chunks_give_the_minimiser(command, only_the_solve_counts, shape, line):
    f = blobs(shape)
    f[..., 60:64, 50:70] = np.nan
    np.save("in.npy", f)
    Image.fromarray(np.eye(200, 150, dtype=bool)).save("mask.png")
    assert "chunks" not in command(line.format("in.npy whole.npy --tol 1e-6")).out
    size = "9M" if "dims" in line else "8M" if "couple" in line else "6M" if "tgv" in line else "4M"
    outcome = command(line.format(f"in.npy cut.npy --memory {size}"))
    assert re.search(r"in \d+ chunks with a halo of \d", outcome.out)
    assert "warning" not in outcome.err
    suffix = "-cartoon" * line.startswith("decompose")
    whole, cut = np.load(f"whole{suffix}.npy"), np.load(f"cut{suffix}.npy")
    assert np.array_equal(np.isnan(cut), np.isnan(whole))
    counted = ~np.isnan(f) & (np.eye(*shape[-2:]) == 0)
    assert np.linalg.norm((cut - whole)[counted]) < 0.01 * np.linalg.norm((f - whole)[counted])


def test_chunks_around_a_wide_gap_give_the_whole_solve(command, only_the_solve_counts):
    f = blobs((200, 150)) + np.linspace(0, 9, 200, dtype="f4")[:, None]
    f[40:170, 20:130] = np.nan
    np.save("in.npy", f)
    command("denoise in.npy whole.npy --lam 0.05 --tol 1e-6")
    outcome = command("denoise in.npy cut.npy --lam 0.05 --memory 2M")
    assert "chunks" in outcome.out
    assert "warning" not in outcome.err  # what the chunks hold in the gap does not count
    whole, cut = np.load("whole.npy"), np.load("cut.npy")
    assert np.nansum((cut - whole) ** 2) < 0.01**2 * np.nansum((f - whole) ** 2)


def test_too_narrow_a_halo_asks_for_memory(command, only_the_solve_counts):
    np.save("in.npy", data.camera()[:128:2, 200:328:2] / np.float32(255))
    (line,) = command("denoise in.npy out.npy --lam 3 --memory 200K -q").err.splitlines()
    (size,) = re.findall(r"halo of.*: pass --memory (\S+)$", line)
    assert command(f"denoise in.npy again.npy --lam 3 --memory {size} -q").err == ""


def test_a_halo_that_proves_too_narrow_is_widened(command, only_the_solve_counts, monkeypatch):
    monkeypatch.setattr("tvlayers.dask._apply.halo_for", lambda *x, **options: (0, 0))
    np.save("in.npy", blobs((130, 150)))
    outcome = command("denoise in.npy out.npy --lam 0.05 --memory 1M")
    assert "warning" not in outcome.err
    assert re.search("with a halo of [1-9]", outcome.out)


def test_one_bar_counts_the_chunks_and_few_wait_in_memory(
    command, only_the_solve_counts, monkeypatch
):
    from tvlayers.dask import _graph

    events, solve, store = [], _graph._solve, chunks._Sink.__setitem__
    monkeypatch.setattr(_graph, "_solve", lambda *x: events.append(1) or solve(*x))
    monkeypatch.setattr(chunks._Sink, "__setitem__", lambda *x: events.append(-1) or store(*x))
    monkeypatch.setattr(report, "SECONDS_BETWEEN_LOG_LINES", 1e-9)
    np.save("in.npy", blobs((240, 240)))
    monkeypatch.setattr("tvlayers.dask._apply.halo_for", lambda *x, **options: (6, 6))
    outcome = command("denoise in.npy out.npy --lam 0.01 --memory 160K")
    assert len(events) > 60
    assert np.cumsum(events).max() <= 4
    assert set(re.findall(r"solving:.* \d+/(\d+) ", outcome.err)) == {str(len(events) // 2)}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("denoise in.npy out.npy --model tv-hs", "choose another --model"),
        ("decompose in.npy out.npy --model infconv", "choose another --model"),
        ("deblur in.npy out.npy --gaussian 5", "even in chunks"),
        ("denoise in.npy out.npy", "to measure its noise"),
        ("denoise in.npy out.npy --model learned --sigma 0.1", "of memory"),
        ("denoise in.png out.npy --lam 0.1", "to be read whole"),
        ("denoise bytes.npy out.png --lam 0.1", "to be written as PNG"),
        ("denoise in.tif out.npy --lam 0.1", "with smaller tiles"),
    ],
)
def test_what_cannot_fit_is_refused(failure, only_the_solve_counts, line, cause):
    np.save("in.npy", f := blobs((200, 250)))
    np.save("bytes.npy", f > 0.5)
    Image.fromarray(f > 0.5).save("in.png")
    tifffile.imwrite("in.tif", f, compression="zlib", rowsperstrip=200)
    message = failure(f"{line} --memory 500K")
    assert cause in message
    assert re.search(r"needs at least (\S+) .* but --memory is 500K; pass --memory \1", message)
    assert len(os.listdir()) == 4


@pytest.mark.parametrize("dims", [2, 3])
def test_the_manual_has_the_bytes_that_are_allowed(failure, monkeypatch, dims):
    monkeypatch.setattr(memory, "return_freed_arrays", lambda: None)
    page = (Path(__file__).parents[2] / "docs/command-line.md").read_text("utf-8")
    (row,) = re.findall(rf"^\| {dims} \| (.*) \|$", page, re.M)
    monkeypatch.setitem(sys.modules, "dask", None)
    np.save("in.npy", np.zeros((1024, 1024) if dims == 2 else (64, 128, 128), "u1"))
    for model, size in zip(
        ("rof", "tv2", "tvtv2", "tgv", "infconv"), row.split(" | "), strict=True
    ):
        message = failure(f"denoise in.npy out.npy --model {model} --dims {dims} --memory 130M")
        assert f"needs at least {128 + int(size)}M" in message


def test_without_dask_the_error_says_how_to_get_it(
    command, failure, only_the_solve_counts, monkeypatch
):
    monkeypatch.setitem(sys.modules, "dask", None)
    np.save("in.npy", blobs((9, 30, 30)))
    line = "denoise in.npy out.npy --lam 0.1 --iterations 4 --memory 200K"
    assert 'pip install "tvlayers[volumes]"' in failure(f"{line} --dims 3")
    command(line)  # slices need none


def test_what_is_free_bounds_the_default_and_the_option(failure, noisy, monkeypatch):
    monkeypatch.setattr(memory, "free", lambda: 160 * 2**20)
    assert "--memory is 120M by default" in failure("denoise in.png out.png")
    monkeypatch.setattr(memory, "free", lambda: 99 * 2**20)
    assert "only 99M is free" in failure("denoise in.png out.png --memory 2G")


@pytest.mark.parametrize("size", ["2", "0G", "-1G", "1e9", "2 gigs", "nanG"])
def test_a_size_needs_a_number_and_a_unit(command, size):
    assert "500M or 2G" in command("denoise a.png b.png", f"--memory={size}", status=2).err


@pytest.mark.parametrize("size", ["0.5m", "512K", "512 KiB", ".5MB", "524288B"])
def test_ways_to_spell_a_size(failure, size):
    assert "--memory is 512K" in failure("denoise a.png b.png --memory", size)


PEAK = """
import contextlib, io, re, sys
from pathlib import Path
from tvlayers._cli import commands, main
from tvlayers._solvers import choice

def status(field):
    return 1024 * int(re.search(field + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

choice.DEFAULT_LIMIT = 80  # enough to go through the coarse grids
before = status("VmRSS")
megabytes, *words = sys.argv[1:]
while True:  # each refusal names the next size to try
    with contextlib.redirect_stderr(io.StringIO()) as said:
        if main([*words, f"--memory={megabytes}M", "-q"]) == 0:
            break
    assert (asked := re.search(r"pass --memory (\\d+)M", said.getvalue())), said.getvalue()
    assert int(asked[1]) > int(megabytes), said.getvalue()
    megabytes = asked[1]
print(megabytes, status("VmHWM") - before)
"""


def bound_and_peak(folder, megabytes, line):
    """Return the least --memory from this one on that is accepted, and the peak under it, in M."""
    words = [sys.executable, "-c", PEAK, str(megabytes), *line.split()]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    bound, peak = map(int, done.stdout.split())
    return bound, peak / 2**20


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
@pytest.mark.parametrize(
    ("megabytes", "shape", "line"),
    [
        (140, (600, 256, 256), "denoise in.tif out.tif --lam 0.1 --iterations 4"),
        (400, (64, 256, 256), "denoise in.tif out.npy"),
        (500, (96, 256, 256), "denoise in.tif out.zarr --dims 3 --lam 0.05"),
        (600, (48, 200, 200), "denoise in.tif out.npy --dims 3 --lam 0.5 --model tgv"),
        (400, (48, 160, 160), "deblur in.tif out.npy --dims 3 --gaussian 1"),
        (400, (48, 200, 200), "denoise in.tif out.npy --dims 3 --model tv2 --mu 0.1 --mask m.npy"),
        (300, (800, 800), "denoise in.tif out.npy --model learned --iterations 8"),
    ],
)
def test_the_peak_stays_within_the_bound(tmp_path, megabytes, shape, line):
    tifffile.imwrite(tmp_path / "in.tif", blobs(shape), compression="zstd")
    np.save(tmp_path / "m.npy", np.eye(*shape[-2:]))
    bound, peak = bound_and_peak(tmp_path, megabytes, line)
    assert peak <= bound == megabytes


PLAIN = "denoise in.npy out.npy --lam 0.1"
# Each job is one in which that reserve is a large share of all that the command asks for.
RESERVES = {
    "kernels": ((100, 100), PLAIN),
    "states": ((1500, 1500), f"{PLAIN} --model tv-hs"),
    "net": ((400, 400), "denoise in.npy out.npy --model learned --sigma 0.1 --iterations 8"),
}


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
@pytest.mark.parametrize("reserve", RESERVES)
def test_the_least_memory_that_is_accepted_is_enough(tmp_path, reserve):
    shape, line = RESERVES[reserve]
    np.save(tmp_path / "in.npy", blobs(shape))
    bound, peak = bound_and_peak(tmp_path, 1, line)
    assert peak <= bound


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="the memory is read from /proc")
def test_dasks_modules_fit_in_their_reserve():
    program = (
        "import psutil, tvlayers._cli.commands; used = psutil.Process().memory_info; "
        "before = used().rss; import tvlayers.dask; print(used().rss - before)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert 0 < int(done.stdout) <= chunks._FOR_DASK
