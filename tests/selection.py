"""A pytest plugin that decides which cases a run takes, and on which kind of platform."""

import random
import re
import time
from collections import defaultdict

import pytest
import torch

_START = time.monotonic()


def pytest_addoption(parser):
    parser.addoption(
        "--first-use",
        action="store_true",
        help="check each CPU kernel at its first use, as on macOS and Windows",
    )
    parser.addoption("--needs-gpu", action="store_true", help="fail, and not skip, without CUDA")
    parser.addoption("--seconds", type=float, help="skip the tests that would start after this")
    parser.addoption("--shuffle", metavar="SEED", help="take the files in a random order")


def pytest_configure(config):
    if config.getoption("needs_gpu") and not torch.cuda.is_available():
        raise pytest.UsageError(f"these tests need a GPU, and torch {torch.__version__} finds none")
    if config.getoption("first_use"):
        from tvlayers import _backends

        _backends.PROVEN_CPU = False
        config.addinivalue_line("filterwarnings", "error:a CPU kernel of tvlayers")


def pytest_runtest_setup(item):
    if (seconds := item.config.getoption("seconds")) and time.monotonic() > _START + seconds:
        pytest.skip("out of time")


@pytest.hookimpl(tryfirst=True)  # before `-m` reads the marks
def pytest_collection_modifyitems(config, items):
    _mark_thorough(items)
    if seed := config.getoption("shuffle"):
        items.sort(key=lambda item: random.Random(f"{seed} {item.path.name}").random())


def _mark_thorough(items):
    """Of a test that is marked `usual(n)`, leave all but n cases to `make test-thorough`."""
    tests = defaultdict(list)
    for item in items:
        skipped = any(any(mark.args) for mark in item.iter_markers("skipif"))
        marks = {mark.name for mark in item.iter_markers()}
        if "usual" in marks and "thorough" not in marks and not skipped:
            tests[item.nodeid.partition("[")[0]].append(item)
    for name, cases in tests.items():
        (count,) = cases[0].get_closest_marker("usual").args
        for case in _left_over(cases, count, random.Random(name)):
            case.add_marker(pytest.mark.thorough)


def _left_over(cases, count, generator):
    """Choose `count` cases that cover as many parameters' values as can be, and return the rest.

    Each choice is the case whose id has the most values that no earlier choice has.
    """
    words = {
        case: set(re.split(r"[][-]", case.name)) for case in generator.sample(cases, len(cases))
    }
    covered = set()
    for _ in range(min(count, len(cases))):
        covered |= words.pop(max(words, key=lambda case: len(words[case] - covered)))
    return list(words)
