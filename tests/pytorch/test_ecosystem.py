"""Lightning's and FSDP's expectations, and a torch that lacks what the package takes from it."""

import pytest
import torch

import tvlayers
from tvlayers._support import torch_private


def test_lightning_can_move_a_solution():
    from lightning.fabric.utilities import move_data_to_device

    solution = tvlayers.TGV(iterations=2).solve(torch.rand(2, 1, 5, 6))
    moved = move_data_to_device({"found": [solution]}, "meta")["found"][0]
    assert all(x.is_meta for x in (moved.u, moved.slope, moved.converged, *moved._state))
    assert moved.iterations.dtype == torch.int64


def test_the_shape_that_fsdp_advises_works_under_it(monkeypatch):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    f, whole = torch.rand(2, 3, 5, 6), tvlayers.ROF(0.1, iterations=3, learnable=True)
    torch.distributed.init_process_group(
        "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
    )
    try:
        net = torch.nn.Sequential(whole.replace(lam=[0.1]))
        fully_shard(net, mesh=init_device_mesh("cpu", (1,)))
        for made in (net, whole):
            made(f).square().sum().backward()
        torch.testing.assert_close(net[0].log_lam.grad.full_tensor()[0], whole.log_lam.grad)
    finally:
        torch.distributed.destroy_process_group()


def test_a_missing_private_name_is_said_plainly():
    with pytest.raises(ImportError, match=r"needs torch\._C\._gone, which torch 2.* does not have"):
        torch_private._private("_C._gone")
