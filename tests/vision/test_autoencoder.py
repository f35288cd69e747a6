"""The autoencoder, its checkpoints and its script."""

import inspect
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from pytorch_lightning import LightningDataModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint, TQDMProgressBar
from pytorch_lightning.loggers import CSVLogger
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import lets_torch as lets
from lets_torch.vision.autoencoder import reconstruction_errors

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:::pytorch_lightning", "ignore:The autoencoder has learnt little"),
]
DIGITS = (load_digits().images[:600] * 255 / 16).astype(np.uint8)
SCRIPT = Path(__file__).parents[2] / "train_autoencoder.py"


def reconstruction_error(model, images):
    return reconstruction_errors(model, torch.from_numpy(images[:, None])).model


def labelled(images, batch_size=32):
    return DataLoader(TensorDataset(torch.as_tensor(images), torch.arange(len(images))), batch_size)


def trainer(**options):
    return Trainer(**{"accelerator": "cpu", "logger": False, "enable_checkpointing": False, "max_epochs": 1} | options)


class Digits(LightningDataModule):
    def setup(self, stage):
        self.images = torch.from_numpy(DIGITS[: 96 * self.trainer.world_size, None]) / 255

    def train_dataloader(self):
        return labelled(self.images[:64])

    def val_dataloader(self):
        return DataLoader([{"image": image, "label": 0} for image in self.images[64:]], 32)


def test_a_callers_trainer_fits_validates_tests_predicts_and_saves(tmp_path):
    model = lets.Autoencoder((1, 8, 8), code_size=5)
    own = trainer(logger=CSVLogger(tmp_path), enable_checkpointing=True)
    own.fit(model, labelled(DIGITS[:64]), labelled(DIGITS[64:100]))
    expected = reconstruction_error(model, DIGITS[64:100])
    assert own.callback_metrics["held_out_mse"] == pytest.approx(expected)
    assert own.test(model, labelled(DIGITS[64:100])) == [{"test_mse": pytest.approx(expected)}]
    assert len(own.test(model, [labelled(DIGITS[:9]), labelled(DIGITS[9:20])])) == 2
    codes = torch.cat(own.predict(model, labelled(DIGITS[:100])))
    for load in (lets.load_autoencoder, lets.Autoencoder.load_from_checkpoint):
        np.testing.assert_allclose(lets.embed(DIGITS[:100], load(next(tmp_path.rglob("*.ckpt")))), codes, atol=1e-5)


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed", "bf16-true"])
def test_any_precision(precision):
    untrained = lets.train_autoencoder(DIGITS[:64], max_epochs=0)
    model = lets.train_autoencoder(DIGITS[:64], epochs=4, batch_size=16, precision=precision, device="cpu")
    assert reconstruction_error(model, DIGITS) < 0.6 * reconstruction_error(untrained, DIGITS)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.* is deprecated")
def test_it_compiles_to_torchscript_and_takes_nearby_sizes():
    model = lets.Autoencoder((1, 8, 8))
    images = torch.from_numpy(DIGITS[:4, None, :7, :7])
    assert torch.equal(model.to_torchscript()(images), model(images))


def test_a_stream_of_unknown_length_keeps_a_learning_rate():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(torch.from_numpy(DIGITS[:9, None]))

    own = trainer()
    own.fit(lets.Autoencoder((1, 8, 8)), DataLoader(Stream()))
    assert own.optimizers[0].param_groups[0]["lr"] == pytest.approx(3e-3 * 10 / 300)


def test_batches_that_do_not_fit_name_their_cause():
    with pytest.raises(ValueError, match=r"\(n, 1, 28, 28\); got \(32, 1, 8, 8\)"):
        trainer().fit(lets.Autoencoder(), labelled(DIGITS))
    with pytest.raises(ValueError, match=r"\(n, 1, 28, 28\); got \(2, 3, 28, 28\)"):
        lets.Autoencoder()(torch.zeros(2, 3, 28, 28))
    with pytest.raises(ValueError, match=r"got \(32, 64\)"):
        trainer().fit(lets.Autoencoder(), labelled(DIGITS.reshape(-1, 64)))
    with pytest.warns(UserWarning, match="not been normalised"):
        normalised = TensorDataset(torch.from_numpy(DIGITS[:8] / 50 - 1))
        lets.train_autoencoder(LightningDataModule.from_datasets(normalised), epochs=1)


def test_trainer_keywords_and_a_callers_data_module_pass_through(tmp_path):
    best = ModelCheckpoint(tmp_path, monitor="held_out_mse")
    model = lets.train_autoencoder(
        Digits(), learning_rate=0.01, max_epochs=3, logger=CSVLogger(tmp_path), callbacks=best, num_sanity_val_steps=1
    )
    assert model.trainer.global_step == 6
    assert model.trainer.optimizers[0].defaults["lr"] == 0.01
    assert "held_out_mse" in next(tmp_path.rglob("metrics.csv")).read_text()
    assert lets.load_autoencoder(best.best_model_path).image_shape == [1, 8, 8]


def test_every_keyword_of_the_trainer_is_taken(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    defaults = {name: parameter.default for name, parameter in inspect.signature(Trainer).parameters.items()}
    model = lets.train_autoencoder(DIGITS[:8], **defaults | {"max_steps": 12, "accelerator": "cpu"})
    assert model.trainer.global_step == 12
    assert list(tmp_path.glob("lightning_logs/*/checkpoints/*.ckpt"))


def test_a_callers_bar_and_profiler_are_heard(capsys, caplog):
    with caplog.at_level("INFO"):
        lets.train_autoencoder(DIGITS[:8], epochs=1, callbacks=[TQDMProgressBar()], profiler="simple")
    assert "Epoch 0" in capsys.readouterr().out
    assert "Profiler Report" in caplog.text


def test_a_model_that_learnt_only_the_mean_image_warns():
    with pytest.warns(UserWarning, match=rf"mean image's is {(DIGITS[:200] / 255).var(0).mean():.3g}"):
        lets.train_autoencoder(DIGITS[:200], epochs=3)


def test_the_script_trains_long_enough_on_a_small_folder(tmp_path, monkeypatch, capsys):
    (tmp_path / "digits").mkdir()
    for number, pixels in enumerate(DIGITS[:40]):
        Image.fromarray(pixels).save(tmp_path / "digits" / f"{number}.png")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["train_autoencoder.py", "--images", "digits", "--batch-size", "8"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(SCRIPT), run_name="__main__")
    printed = capsys.readouterr()
    mean_image = (DIGITS[:40] / 255).var(0).mean()
    assert float(printed.out.split()[-1]) < mean_image / 2
    assert f"The mean image's: {mean_image:.5f}" in printed.err
    assert "Warning" not in printed.err


def test_the_autoencoder_beats_the_mean_image():
    model = lets.train_autoencoder(DIGITS[:500], epochs=50)
    assert reconstruction_error(model, DIGITS[500:]) < 0.4 * (DIGITS[500:] / 255).var(0).mean()
    assert lets.embed(DIGITS, model).shape == (600, 28)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 33, 17), (1, 5, 90)])
def test_images_of_any_size(shape):
    images = torch.rand(4, *shape, generator=torch.Generator().manual_seed(0))
    assert lets.train_autoencoder(images, epochs=1, code_size=3).reconstruct(images).shape == images.shape


def test_checkpoints_open_and_resume(tmp_path):
    path = tmp_path / "model.ckpt"
    first = lets.train_autoencoder(DIGITS, epochs=1, checkpoint=path)
    np.testing.assert_array_equal(lets.embed(DIGITS, lets.load_autoencoder(path)), lets.embed(DIGITS, first))
    resumed = lets.train_autoencoder(DIGITS, epochs=3, checkpoint=path, resume=True)
    assert torch.load(path)["global_step"] == 30
    assert reconstruction_error(resumed, DIGITS) < reconstruction_error(first, DIGITS)
    with pytest.raises(ValueError, match="was trained with"):
        lets.train_autoencoder(DIGITS, code_size=5, checkpoint=path, resume=True)


def test_a_checkpoint_of_format_1_still_opens():
    folder = Path(__file__).parents[1] / "fixtures"
    ramp = np.arange(16, dtype=np.uint8).reshape(1, 4, 4) * 16
    codes = lets.embed(ramp, lets.load_autoencoder(folder / "autoencoder-format-1.ckpt"))
    np.testing.assert_allclose(codes, np.load(folder / "embedding-format-1.npz")["features"], atol=1e-5)


def test_a_pickle_in_a_checkpoint_is_not_executed(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    torch.save({"state_dict": Trap()}, tmp_path / "other.ckpt")
    with pytest.raises(ValueError, match="pickled"):
        lets.load_autoencoder(tmp_path / "other.ckpt")
    assert not (tmp_path / "sprung").exists()


def test_the_script_trains_on_two_processes(tmp_path):
    options = ["--epochs", "1", "--accelerator", "cpu", "--devices", "2", "--strategy", "ddp", "-o", "out"]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    run = subprocess.run(
        [sys.executable, SCRIPT, *options], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("MSE") == 1 and (tmp_path / "out" / "reconstructions.png").exists()
    assert np.load(tmp_path / "out" / "embeddings.npz")["features"].shape == (5000, 28)
    # Each process took half of the 79 batches.
    assert torch.load(tmp_path / "out" / "autoencoder.ckpt")["global_step"] == 40
