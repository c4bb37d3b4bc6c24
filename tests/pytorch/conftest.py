import logging
import os
import subprocess
import sys

import pytest
import torch


@pytest.fixture(autouse=True)
def _no_compiler_traces(monkeypatch):
    """Else pytest listens to this logger, and torch then spends its time describing graphs."""
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "propagate", True)
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "handlers", [])


@pytest.fixture
def layer(model):
    return model(iterations=3, learnable=True)


def _result_and_gradients(call, inputs, parameters):
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    result = call(*inputs)
    seed = torch.arange(result.numel(), dtype=result.dtype).reshape(result.shape).cos()
    return result, *torch.autograd.grad(result, [*inputs, *parameters], seed)


@pytest.fixture
def assert_same():
    """Compares two callables in their result, and in its gradient to inputs and parameters."""

    def parameters(call):
        return list(call.parameters()) if isinstance(call, torch.nn.Module) else []

    def check(actual, expected, *inputs, shared=()):
        found = _result_and_gradients(actual, inputs, [*shared] or parameters(actual))
        wanted = _result_and_gradients(expected, inputs, [*shared] or parameters(expected))
        assert all(tensor.abs().sum() > 0 for tensor in wanted[:2])
        torch.testing.assert_close(found, wanted, rtol=1e-4, atol=2e-5)

    return check


@pytest.fixture
def start_python(tmp_path):
    """Starts a script in a new process, in the test's folder."""
    started = []

    def start(source, **environment):
        script = tmp_path / f"script{len(started)}.py"
        script.write_text(source)
        started.append(
            subprocess.Popen(
                [sys.executable, script],
                cwd=tmp_path,
                env=os.environ | {name: str(value) for name, value in environment.items()},
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def run_python(start_python):
    def run(source, **environment):
        process = start_python(source, **environment)
        output, errors = process.communicate(timeout=300)
        assert process.returncode == 0, errors
        return output

    return run
