"""The network decoders: their settings, their restarts, and their use with a plain Trainer."""

import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

from bistable_dl import InputError, Trials
from bistable_dl.models import RMSMLP, zoo
from bistable_dl.models.catalogue import build_network
from bistable_dl.models.inputs import Inputs
from bistable_dl.optim import fit_restarts
from bistable_dl.preprocessing import scale_to_unit_range
from bistable_dl.training import AdamW, FitContext, make_decoder
from bistable_dl.training.lightning.batches import Batches
from tests.toy import toy_trials
from tests.training.planted import planted

ROOT = Path(__file__).parents[2]
TRAIN, HELD = planted()


def noise(n_chans, n_times, sfreq):
    data = np.random.default_rng(0).standard_normal((4, n_chans, n_times))
    return Trials.from_arrays(data, list("abab"), sfreq=sfreq)


def accuracy(fitted, trials):
    return (fitted.predict_proba(trials).argmax(1) == trials.y).mean()


def test_rms_mlp_is_the_published_network():
    network = build_network(**make_decoder("rms_mlp").blueprint(noise(19, 250, 250)))
    assert sum(parameter.numel() for parameter in network.parameters()) == 486


@pytest.mark.parametrize(("select", "average"), [("train", 1), ("validation", 2), ("train", "all")])
def test_the_decoder_is_the_mean_of_the_best_restarts(select, average):
    keys = {"restarts": 4, "max_iter": 5, "select": select, "average": average, "weight_decay": 0}
    decoder = make_decoder("rms_mlp", **{f"optimizer__{key}": x for key, x in keys.items()})
    assert decoder.needs_validation == (select == "validation")
    fitted = decoder.fit(TRAIN, HELD, FitContext(seed=2))

    model = RMSMLP(6)
    x, held_x = (Inputs(6, "unit_range")(torch.tensor(part.data)) for part in (TRAIN, HELD))
    fit = fit_restarts(model, x, 1.0 - TRAIN.y, restarts=4, max_iter=5, seed=2)
    with torch.no_grad():
        outputs = np.array([fit.load(model, i)(held_x).numpy() for i in range(4)])
    errors = fit.rms_errors.numpy() if select == "train" else ((outputs - 1 + HELD.y) ** 2).mean(1)
    best = errors.argsort()[: None if average == "all" else average]
    assert fitted.details["kept_restarts"] == best.tolist()
    np.testing.assert_allclose(fitted.predict_proba(HELD)[:, 0], outputs[best].mean(0), atol=1e-6)
    assert fitted.history[-1]["train_loss"] == pytest.approx(fit.rms_errors[best[0]] ** 2)


def test_restarts_continue_from_those_that_finished(tmp_path):
    decoder = make_decoder("timed_mlp", trainer__checkpoint_seconds=0)
    counts = []

    def interrupt(done, total):
        if done >= 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        decoder.fit(TRAIN, None, FitContext(checkpoints=tmp_path, progress=interrupt))
    context = FitContext(checkpoints=tmp_path, progress=lambda done, _: counts.append(done))
    resumed = decoder.fit(TRAIN, None, context)
    assert counts[0] >= 2
    np.testing.assert_equal(resumed.state(), decoder.fit(TRAIN).state())


def test_only_the_timed_network_can_tell_early_from_late():
    rng = np.random.default_rng(0)
    y = np.arange(160) % 2
    data = 0.3 * rng.standard_normal((160, 3, 64))
    data[y == 0, 0, :32] += np.hanning(32)
    data[y == 1, 0, 32:] += np.hanning(32)
    trials = Trials.from_arrays(data, y, sfreq=64)
    train, test = trials.select(slice(0, 60)), trials.select(slice(60, None))
    assert accuracy(make_decoder("timed_mlp").fit(train), test) > 0.9
    assert accuracy(make_decoder("rms_mlp").fit(train), test) < 0.65


@pytest.mark.parametrize("optimizer", ["scg", "adamw"])
@pytest.mark.parametrize("name", ["rms_mlp", "shallow_mlp", "timed_mlp"])
def test_rms_networks_have_a_working_recipe_for_the_other_optimizers(name, optimizer):
    assert accuracy(make_decoder(name, optimizer).fit(TRAIN), HELD) >= 0.8


@pytest.mark.parametrize(
    ("name", "optimizer", "settings"),
    [
        ("timed_mlp", "lm", {"optimizer__select": "validation", "optimizer__average": 2}),
        ("timed_mlp", "scg", {}),
        ("eegnet_fast", "adamw", {"optimizer__patience": 20}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_plain_trainer_fits_tests_and_checkpoints(tmp_path, name, optimizer, settings):
    def loader(trials):
        if optimizer != "scg":
            return Batches(trials.data, trials.y, 16)
        return DataLoader(TensorDataset(torch.tensor(trials.data), torch.tensor(trials.y)), 16)

    decoder = make_decoder(name, optimizer, **settings)
    module = decoder.lightning_module(TRAIN)
    trainer = pl.Trainer(
        max_epochs=25, accelerator="cpu", default_root_dir=tmp_path, enable_progress_bar=False
    )
    trainer.fit(module, loader(TRAIN), loader(HELD))
    assert {"train_loss", "val_loss", "val_accuracy"} <= set(trainer.callback_metrics)

    restored = decoder.lightning_module(TRAIN, seed=1)
    path = trainer.checkpoint_callback.best_model_path
    (scores,) = trainer.test(restored, loader(HELD), ckpt_path=path, weights_only=True)
    probabilities = torch.cat(trainer.predict(restored, loader(HELD))).numpy()
    assert scores["test_accuracy"] == pytest.approx((probabilities.argmax(1) == HELD.y).mean())
    assert scores["test_accuracy"] >= 0.8


def test_scalings_are_numpys_on_the_training_trials():
    data = (TRAIN.data * np.arange(1, 7)[:, None] + 0.01).astype("float32")
    x, exact = torch.tensor(data), data.astype(float)
    centred = exact - exact.mean((0, 2), keepdims=True)
    expected = {
        "unit_range": scale_to_unit_range(data),
        "global": centred / centred.std(),
        "channel": centred / centred.std((0, 2), keepdims=True),
    }
    for scaling, wanted in expected.items():
        np.testing.assert_allclose(Inputs(6, scaling).fit(x.split(7))(x), wanted, atol=2e-4)


def test_kernels_last_as_long_as_in_the_papers_at_any_rate():
    def options(name, sfreq, seconds=4):
        return make_decoder(name).blueprint(noise(2, seconds * sfreq, sfreq))["options"]

    assert [options("eegnet", rate)["kernel_length"] for rate in (80, 128, 1000)] == [40, 64, 500]
    assert [options("eegnet", rate)["pool1_kernel_size"] for rate in (128, 256)] == [4, 8]
    lengths = ("filter_time_length", "pool_time_length", "pool_time_stride")
    assert [options("shallow_convnet", 250)[key] for key in lengths] == [25, 75, 15]
    assert [options("shallow_convnet", 500)[key] for key in lengths] == [50, 150, 30]
    assert [options("deep_convnet", 250)[key] for key in lengths] == [10, 3, 3]
    assert [options("deep_convnet", 500)[key] for key in lengths] == [20, 3, 3]


@pytest.mark.parametrize("name", ["eegnet", "eegnet_fast", "shallow_convnet", "deep_convnet"])
@pytest.mark.parametrize(("n_chans", "n_times", "sfreq"), [(2, 25, 250), (3, 9, 80), (2, 300, 1e3)])
def test_short_trials_train(name, n_chans, n_times, sfreq):
    trials = noise(n_chans, n_times, sfreq)
    fitted = make_decoder(name, optimizer__epochs=1).fit(trials)
    assert np.isfinite(fitted.predict_proba(trials)).all()


def test_a_single_channel_trains_or_is_refused_with_the_alternative():
    trials = noise(1, 64, 64)
    assert make_decoder("eegnet_fast", optimizer__epochs=1).fit(trials).history
    with pytest.raises(InputError, match=r"two channels.*eegnet_fast"):
        make_decoder("shallow_convnet").check(trials)


def test_a_braindecode_model_takes_its_own_options():
    options = {"drop_prob": 0.1, "activation": "GELU"}
    decoder = make_decoder("braindecode", name="EEGNeX", options=options, optimizer__epochs=1)
    network = decoder.fit(TRAIN).network
    assert type(network).__name__ == "EEGNeX"
    assert {layer.p for layer in network.modules() if isinstance(layer, torch.nn.Dropout)} == {0.1}
    assert any(isinstance(layer, torch.nn.GELU) for layer in network.modules())


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("eegnet", {"optimizer": "lm"}, "dropout.*optimizer=adamw"),
        ("deep_convnet", {"optimizer": "scg"}, "dropout.*optimizer=adamw"),
        ("lda", {"optimizer": "adamw"}, "without an optimizer"),
        ("rms_mlp", {"trainer__devices": 2}, "workers=2"),
        ("rms_mlp", {"trainer__precision": "bf16-mixed"}, "32-true"),
        ("eegnet", {"trainer__devices": 4, "optimizer__batch_size": 4}, "at least 8"),
        ("eegnet", {"trainer__accelerator": "cpu", "trainer__precision": "16-mixed"}, "bf16"),
        ("rms_mlp", {"hidden": [19, 0]}, "model.hidden=0"),
        ("rms_mlp", {"hiden": 3}, "Did you mean 'hidden'"),
        ("rms_mlp", {"optimizer__select": "test"}, "train, validation"),
        ("rms_mlp", {"optimizer__average": 0.5}, "optimizer.average"),
        ("eegnett", {}, "Did you mean 'eegnet'"),
        ("braindecode", {"name": "EEGNetv4"}, "Did you mean 'EEGNet'"),
    ],
)
def test_what_cannot_work_is_refused_on_construction(name, settings, message):
    with pytest.raises(InputError, match=message):
        make_decoder(name, **settings)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("shallow_convnet", {"kernel_seconds": 1}, "too short"),
        ("deep_convnet", {}, "8 samples .* too short"),
        ("braindecode", {"name": "EEGNet"}, "cannot take 2 channels x 8 samples"),
        ("braindecode", {"options": {"drop_porb": 0.1}}, "Did you mean 'drop_prob'"),
        ("eegnet_fast", {"trainer__accelerator": "gpu", "trainer__devices": 16}, "more GPUs"),
    ],
)
def test_what_does_not_suit_the_trials_or_machine_is_refused_before_a_fit(name, settings, message):
    with pytest.raises(InputError, match=message):
        make_decoder(name, **settings).check(noise(2, 8, 64))


def test_identity_holds_what_changes_a_result_and_nothing_else():
    def identity(**settings):
        return make_decoder("eegnet_fast", **settings).identity()

    assert identity(trainer__accelerator="cpu", trainer__checkpoint_seconds=1) == identity()
    assert identity(trainer__precision="bf16-mixed") != identity()
    assert identity(optimizer=AdamW(lr=0.5)) != identity()


def test_a_torchaudio_of_the_wrong_build_gets_the_way_to_mend_it(tmp_path, monkeypatch):
    (tmp_path / "torchaudio.py").write_text("raise OSError('libcudart.so.13: cannot open')")
    (tmp_path / "braindecode").mkdir()
    (tmp_path / "braindecode" / "__init__.py").write_text("import torchaudio")
    for name in ("braindecode", "braindecode.models", "torchaudio"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    importlib.invalidate_caches()
    with pytest.raises(InputError, match=r"(?s)libcudart.*reinstall torch torchaudio.*eegnet_fast"):
        zoo.import_models()


def test_settings_and_lda_need_no_torch_and_eegnet_fast_no_braindecode():
    script = """
import sys
from bistable_dl.training import make_decoder
from bistable_dl.training.presets import preset_names
from tests.toy import toy_trials
decoders = {name: make_decoder(name) for name in preset_names("model")}
trials = toy_trials(subjects=1)
decoders["lda"].fit(trials).predict_proba(trials)
assert "torch" not in sys.modules
make_decoder("eegnet_fast", optimizer__epochs=1).fit(trials).predict_proba(trials)
assert "braindecode" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["BIOT", "Labram"])
def test_models_that_need_a_whole_rate_or_channel_names_train_by_name(name):
    trials = toy_trials(subjects=1, per_subject=4, n_times=400, sfreq=200.0)
    small = {"options": {"num_layers": 1}, "accelerate": False, "optimizer__epochs": 2}
    first, second = make_decoder("braindecode", name=name, **small).fit(trials).history
    assert first["train_loss"] != second["train_loss"]
