"""Runs that are killed and resumed, and the real command in two processes."""

import multiprocessing
import os
import socket
import subprocess
import sys

import pytest
import torch

from training_examples.restoration.task import Restoration

PROBES = """
import torch
from lightning import Callback

class Record(Callback):
    def on_train_batch_start(self, trainer, task, batch, index):
        self.batch = batch["observed"]

    def on_train_end(self, trainer, task):
        path = f"{trainer.default_root_dir}/rank{trainer.global_rank}.pt"
        torch.save((task.state_dict(), self.batch, trainer.world_size), path)
"""


def command(arguments, root, tmp_path, **variables):
    (tmp_path / "probes.py").write_text(PROBES)
    path = os.pathsep.join([str(root), str(tmp_path), *filter(None, [os.getenv("PYTHONPATH")])])
    return subprocess.run(
        [sys.executable, "-m", "training_examples", *arguments],
        env={**os.environ, "PYTHONPATH": path, "OMP_NUM_THREADS": "1", **variables},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=300,
    )


@pytest.mark.thorough
def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(run, tmp_path, capfd):
    settings = ["--trainer.max_steps=6", "--ckpt_path=last"]

    def die_at_step_3():
        Restoration.on_train_batch_end = lambda task, *_: task.global_step == 3 and os._exit(9)
        run("fit", "sure", *settings)

    killed = multiprocessing.get_context("fork").Process(target=die_at_step_3)
    killed.start()
    killed.join(300)
    assert killed.exitcode == 9
    assert "Epoch 1" in capfd.readouterr().out
    assert torch.load(tmp_path / "run/last.ckpt")["global_step"] == 2

    resumed = run("fit", "sure", *settings, "--data.workers=1").model.state_dict()
    unbroken = run("fit", "sure", *settings, run="unbroken").model.state_dict()
    torch.testing.assert_close(resumed, unbroken)
    assert not (tmp_path / "run/logs/version_1/metrics.csv").read_text().count("\n0,")

    other = run("fit", "sure", *settings, "--seed_everything=1", run="other").model.state_dict()
    assert not torch.allclose(other["net.head.weight"], unbroken["net.head.weight"], atol=1e-3)


@pytest.mark.thorough
def test_two_processes_see_different_crops_and_end_with_equal_weights(arguments, root, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    ddp = ["--trainer.strategy=ddp", "--trainer.devices=2", "--trainer.callbacks+=probes.Record"]
    result = command(
        arguments("fit", "weight_maps", *ddp),
        root,
        tmp_path,
        MASTER_ADDR="127.0.0.1",
        MASTER_PORT=str(port),
        GLOO_SOCKET_IFNAME=loopback,
    )
    assert result.returncode == 0, result.stderr
    weights, crops, processes = zip(
        *(torch.load(tmp_path / f"run/rank{rank}.pt") for rank in (0, 1)), strict=True
    )
    assert processes == (2, 2)
    assert not torch.equal(*crops)
    assert weights[0]["net.head.weight"].abs().max() > 0  # it starts at zero
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    saved = torch.load(tmp_path / "run/last.ckpt")["state_dict"]
    torch.testing.assert_close(saved, weights[0], rtol=0, atol=0)
