import codecs
import shutil

import pytest

from training_examples.common.config_files import read_config
from training_examples.common.errors import InputError


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("max_steps", "max_stpes"), ("sigma", "sgima"), ("iterations", "iters"), ("width", "wdith")],
)
def test_a_misspelt_key_is_named(right, wrong, refusal, root, tmp_path):
    config = tmp_path / "typo.yaml"
    config.write_text((root / "configs/sure.yaml").read_text().replace(f"{right}:", f"{wrong}:"))
    assert wrong in refusal("fit", config)


@pytest.mark.usual(2)
@pytest.mark.parametrize(
    ("config", "override", "named"),
    [
        ("sure", "--model.loss=mse", "model.loss: sure"),
        ("sure", "--trainer.precision=bf16-mixed", "trainer.precision"),
        ("sure", "--data.channels=3", "model.maps.channels"),
        ("sure", "--data.crop=42", ".png is smaller than the 42×42 of data.crop"),
        ("sure", "--data.sigma=-1", "data.sigma"),
        ("sure", "--data.blur=1", "data.noise"),
        ("deblur", "--model.loss=sure", "for denoising"),
        ("deblur", "--model.options.learnable=false", "nothing to learn"),
    ],
)
def test_settings_that_do_not_fit_are_named(config, override, named, refusal):
    assert named in refusal("fit", config, override)


def test_a_model_that_cannot_inpaint_says_so(refusal):
    message = refusal("fit", "scalar_weights", "--model.layer=TVStokes", "--data.missing=0.5")
    assert "TVStokes" in message
    assert "mask" in message


def test_an_empty_folder_and_an_unreadable_image_are_named(refusal, photos, tmp_path):
    (empty := tmp_path / "empty").mkdir()
    assert f"{empty} has no images" in refusal("fit", "sure", f"--data.train_dir={empty}")
    (photos / "cut.png").write_bytes((photos / "0.png").read_bytes()[:200])
    assert str(photos / "cut.png") in refusal("fit", "sure")


def test_checkpoints_are_guarded(run, refusal, photos, tmp_path):
    assert "no checkpoint" in refusal("test", "scalar_weights")
    run("fit", "scalar_weights", "--trainer.max_steps=1")
    assert "--ckpt_path last" in refusal("fit", "scalar_weights")
    assert "holds isotropic TGV" in refusal("test", "scalar_weights", "--model.layer=TVTV2")

    shutil.copytree(photos, tmp_path / "copies")
    swapped = ["--data.train_dir=null", f"--data.test_dir={tmp_path / 'copies'}"]
    assert "which training uses" in refusal("test", "scalar_weights", *swapped)

    checkpoint = tmp_path / "run/last.ckpt"
    checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    assert "cut short" in refusal("test", "scalar_weights")


@pytest.mark.parametrize(
    ("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (codecs.BOM_UTF16_LE, "utf-16-le")]
)
def test_a_config_saved_on_windows_loads(mark, encoding, run, root, tmp_path, capsys):
    text = (root / "configs/sure.yaml").read_text() + "ckpt_path: C:\\Users\\Zoë\\last.ckpt\n"
    (tmp_path / "windows.yaml").write_bytes(mark + text.replace("\n", "\r\n").encode(encoding))
    with pytest.raises(SystemExit, match=r"^0$"):
        run("fit", tmp_path / "windows.yaml", "--print_config")
    printed = capsys.readouterr().out
    assert "loss: sure\n" in printed
    assert "ckpt_path: C:\\Users\\Zoë\\last.ckpt\n" in printed


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a: 1\nb: Zoë".encode("cp1252"), "line 2: unknown encoding"),
        ("a: 1".encode("utf-16-le"), "unknown encoding"),
        (b'a: 1\nb: "C:\\Users"', "line 2.*without double quotes"),
        (b"a:\n\tb: 1", "line 2: not YAML"),
        ("a:\xa01\nb: 2".encode(), "no-break spaces"),
        (b"", "no settings"),
        (b"a:\n  b: 1\n  b: 2", "line 3: b is repeated"),
    ],
)
def test_an_ambiguous_config_is_refused_by_line(content, message, tmp_path):
    (tmp_path / "odd.yaml").write_bytes(content)
    with pytest.raises(InputError, match=f"odd.yaml.*{message}"):
        read_config(tmp_path / "odd.yaml")
