import pytest
import torch
import yaml

import tvlayers
from tests.cases import relative_error
from training_examples.reconstruction.scans import CT, MRI


@pytest.mark.thorough
@pytest.mark.parametrize(("config", "scans"), [("mri", MRI), ("ct", CT)])
def test_the_default_count_is_close_and_beats_the_plain_reconstruction(config, scans, root):
    settings = yaml.safe_load((root / "configs" / f"{config}.yaml").read_text())
    options, data = settings["model"]["init_args"]["options"], scans(size=24)
    sample = {name: x[None] for name, x in data.draw(0).items()}
    u, exactly = (
        tvlayers.ROF(**options | {"iterations": count})(sample["measured"], operator=data.physics)
        for count in (None, 1500)
    )
    assert relative_error(u, exactly, sample["plain"]) < 0.02
    assert (u - sample["clean"]).norm() < 0.8 * (sample["plain"] - sample["clean"]).norm()


def test_the_scans_for_scoring_stay_the_same_and_out_of_training():
    def images(loader):
        return torch.cat([batch["clean"] for batch in loader]).flatten(1)

    data = CT(size=12, steps_per_epoch=8)
    scored = images(data.test_dataloader())
    torch.manual_seed(1)
    assert torch.equal(scored, images(CT(size=12).test_dataloader()))
    assert torch.cdist(scored, images(data.train_dataloader())).min() > 0.1


def test_a_net_for_other_channels_is_named(refusal):
    assert "model.maps.channels must be 2" in refusal("fit", "mri", "--model.maps.channels=1")
