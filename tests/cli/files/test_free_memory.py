"""What is free, from files laid out as Linux has them."""

from types import SimpleNamespace

import psutil
import pytest

from tvlayers._cli.files import memory

VERSION_2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
VERSION_1 = (
    "40 32 0:35 {0} /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
    "41 32 0:36 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
)
SYSTEMS = {
    "no such files": ({}, 9000),
    "no limit": (
        {"cgroup": "0::/\n", "mountinfo": VERSION_2, "memory.max": "max", "memory.current": 1},
        9000,
    ),
    "a container, whose file cache can be had": (
        {
            "cgroup": "0::/\n",
            "mountinfo": VERSION_2,
            "memory.max": 1000,
            "memory.current": 900,
            "memory.stat": "anon 300\ninactive_file 400\nactive_file 100\nshmem 100\n",
        },
        600,
    ),
    "a job's limit above its step's": (
        {
            "cgroup": "0::/job/step\n",
            "mountinfo": VERSION_2,
            "job/memory.high": 700,
            "job/memory.current": 200,
            "job/step/memory.max": 2000,
            "job/step/memory.current": 100,
        },
        500,
    ),
    "version 1 in a container": (
        {
            "cgroup": "5:cpu:/docker/a\n4:memory:/docker/a\n",
            "mountinfo": VERSION_1.format("/docker/a"),
            "memory/memory.limit_in_bytes": 800,
            "memory/memory.usage_in_bytes": 500,
            "memory/memory.stat": "inactive_file 7\ntotal_inactive_file 100\n",
        },
        400,
    ),
    "version 1 on a host, over its limit": (
        {
            "cgroup": "4:memory:/slurm/7\n0::/\n",
            "mountinfo": VERSION_1.format("/"),
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/memory.usage_in_bytes": 5000,
            "memory/slurm/7/memory.limit_in_bytes": 300,
            "memory/slurm/7/memory.usage_in_bytes": 310,
        },
        0,
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_tightest_limit_counts(tmp_path, monkeypatch, name):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=9000))
    files, expected = SYSTEMS[name]
    for file, text in files.items():
        folder = "proc/self" if file in ("cgroup", "mountinfo") else "sys/fs/cgroup"
        (path := tmp_path / folder / file).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}")
    assert memory.free(tmp_path) == expected


def test_a_size_that_is_asked_for_is_rounded_up():
    texts = [memory.size_text(size, upwards=True) for size in (2**30, 2**30 + 1, 130 * 2**20 + 1)]
    assert texts == ["1G", "1.1G", "131M"]
