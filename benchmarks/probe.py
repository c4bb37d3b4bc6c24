"""Measurements that need a process of their own: peak memory, a first call, narrower vectors.

`measure` starts the process and `main` is what it runs. Imports are part of what is timed, so
they stand inside the functions.
"""

import ctypes
import gc
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any


def measure(what: str, environment: dict[str, str] | None = None, **job: Any) -> Any:
    """Calls a function of this module, or one named with its own, in a new process."""
    import torch

    request = json.dumps({"what": what, "threads": torch.get_num_threads(), **job})
    done = subprocess.run(
        [sys.executable, "-m", __name__, request],
        cwd=Path(__file__).parents[1],
        env=os.environ | (environment or {}),
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise RuntimeError(f"{request} ended with status {done.returncode}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def first_call(shape: list[int], device: str, **job: Any) -> dict[str, float]:
    import torch

    from .bench import synchronize

    f = torch.rand(shape, device=device)
    start = time.perf_counter()
    workload(device=device, **job)(f)
    synchronize(device)
    return {"seconds": time.perf_counter() - start}


def memory(shape: list[int], device: str, **job: Any) -> dict[str, float]:
    import torch

    run = workload(device=device, **job)
    # A small input first, so that loading libraries and compiling kernels do not count.
    run(torch.rand([min(n, 48) if axis else 1 for axis, n in enumerate(shape)], device=device))
    f = torch.rand(shape, device=device)
    return {"times_input": peak_growth(lambda: run(f), device) / f.nbytes}


def peak_growth(call: Callable[[], object], device: str) -> int:
    """How many bytes the peak during a call is above the use before it."""
    import torch

    gc.collect()
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before
    if sys.platform != "linux":
        raise RuntimeError("peak memory is read from /proc, so it needs Linux")
    ctypes.CDLL(None).malloc_trim(0)  # or the call could grow, unseen, into memory freed earlier
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = _status("VmRSS")
    call()
    return _status("VmHWM") - before


def _status(field: str) -> int:
    (kilobytes,) = re.findall(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return 1024 * int(kilobytes)


def workload(model: str, gradient: str | None, device: str, **options: Any) -> Callable[..., Any]:
    """A function of f: a solve, and the backward pass to f and the weights if there is a gradient.

    `gradient` is "unrolled", "implicit", or "deepinv" for autograd through that library's solver.
    """
    import torch

    import tvlayers

    if gradient is None:
        return getattr(tvlayers, model)(**options).to(device)
    if gradient == "deepinv":
        from .contenders import deepinv_denoiser

        weights = [torch.tensor({"ROF": 0.08, "TGV": 0.8}[model], device=device).requires_grad_()]

        def layer(f: torch.Tensor) -> torch.Tensor:
            return deepinv_denoiser(model, **options)(f, *weights)
    else:
        layer = getattr(tvlayers, model)(learnable=True, backward=gradient, **options).to(device)
        weights = list(layer.parameters())  # type: ignore[attr-defined]

    def step(f: torch.Tensor) -> tuple[torch.Tensor, ...]:
        f = f.detach().requires_grad_()
        return torch.autograd.grad(layer(f).square().sum(), [f, *weights])

    return step


def function_named(what: str) -> Callable[..., Any]:
    module, _, name = what.rpartition(".")
    return getattr(import_module(module or "benchmarks.probe"), name)


def main(what: str, threads: int, **job: Any) -> None:
    import torch

    torch.set_num_threads(threads)
    print(json.dumps(function_named(what)(**job)))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
