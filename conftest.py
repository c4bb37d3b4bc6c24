import gc
import os

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ |= {"OMP_NUM_THREADS": "1", "OMP_WAIT_POLICY": "passive"}

import torch

import tvlayers

pytest_plugins = ["tests.selection"]

if os.environ.get("OMP_NUM_THREADS") == "1":
    torch.set_num_threads(1)  # in case a plugin has imported torch already


def pytest_configure():
    """With torch and its compilers loaded, each full collection walks millions of objects."""
    gc.set_threshold(100_000, 20, 100)


def pytest_collection_finish():
    gc.freeze()


def pytest_sessionfinish():
    gc.collect()
    gc.freeze()  # pytest collects five more times as it ends


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    # Without a GPU, `torch.manual_seed` would only note a traceback for it, which is slow.
    (torch if torch.cuda.is_available() else torch.default_generator).manual_seed(0)
    doctest_namespace.update(torch=torch, tvlayers=tvlayers)


@pytest.fixture
def threads():
    """Sets torch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
