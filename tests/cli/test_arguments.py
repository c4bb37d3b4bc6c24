import subprocess
import sys

import pytest

WITHOUT_TORCH = """
import runpy, sys
for line in ["--help", "denoise --help", "deblur a b.png", "denoise missing.png b.png"]:
    sys.argv[1:] = line.split()
    try:
        runpy.run_module("tvlayers", run_name="__main__")
    except SystemExit as stop:
        print("status", stop.code, "torch" in sys.modules)
"""


def test_help_and_early_errors_need_no_torch(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_TORCH], cwd=tmp_path, capture_output=True, text=True
    )
    statuses = [line for line in done.stdout.splitlines() if line.startswith("status")]
    assert statuses == [f"status {status} False" for status in (0, 0, 2, 1)]


@pytest.mark.parametrize("name", ["", "denoise", "deblur", "inpaint", "decompose"])
def test_help_explains_the_weights(command, name):
    assert "same at every bit depth" in command(f"{name} --help").out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("denoise a.png b.png --lam -1", "zero or more"),
        ("denoise a.png b.png --lam nan", "finite"),
        ("denoise a.png b.png --lam 0,1", "'0,1'"),
        ("denoise a.png b.png --lambda 1", "--lambda"),
        ("denoise a.png b.png --model tv3", "tv-stokes"),
        ("denoise a.png b.png --mu 1", "has no --mu"),
        ("denoise a.png b.png --model TV2 --lam 1", "its weight is --mu"),
        ("denoise a.png b.png --s 1", "only to --model tv-hs"),
        ("denoise a.png b.png --lam 1 --sigma 0.1", "cannot go with --lam"),
        ("denoise a.png b.png --fidelity l1", "no automatic weight"),
        ("denoise a.png b.png --fidelity l1 --lam 1 --model tv_hs", "has no --fidelity"),
        ("denoise a.png b.png --fidelity l1 --lam 1 --range 9", "no unit"),
        ("denoise a.png b.png --dims 3 --spacing 1,1", "3 numbers"),
        ("denoise a.png b.png --spacing 1,0", "above zero"),
        ("denoise a.png b.png --quality 80", "not to PNG"),
        ("denoise a.png b.png --format tif", "folder"),
        ("denoise a.png b.png --device GPU!", "such as cpu"),
        ("denoise a.png b.gif", "b.gif: cannot write .gif"),
        ("denoise . b.png", "must be a folder"),
        ("deblur a.png b.png", "--gaussian"),
        ("deblur a.png b.png --gaussian 1 --disk 1", "not allowed with"),
        ("deblur a.png b.png --gaussian 1 --model tv-hs", "invalid choice"),
        ("deblur a.png b.png --gaussian 0,0", "above zero"),
        ("inpaint a.png b.png", "--mask"),
        ("inpaint a.png b.png --nan --background 0", "needs a weight"),
        ("denoise a.png b.png --bounds 1", "LOW,HIGH"),
        ("denoise a.png b.png --bounds 1,-1", "rising order"),
        ("denoise a.png b.png --bounds nan,1", "rising order"),
        ("denoise a.png b.png --bounds 0,1 --model tv-hs", "has no --bounds"),
        ("denoise a.png b.png --bounds 0,1 --model learned", "has no --bounds"),
        ("denoise a.png b.png --background inf", "finite"),
        ("denoise a.png b.png --fidelity poisson --bounds -inf,0", "above zero"),
        ("denoise a.png b.png --fidelity poisson --bregman 1", "does not apply"),
        ("denoise a.png b.png --dtype complex64", "invalid choice"),
    ],
)
def test_usage_errors(command, line, cause):
    assert cause in command(line, status=2).err.splitlines()[-1]
