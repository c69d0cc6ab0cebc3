"""Every network on a stand-in for a GPU, and what a fit says when its GPU fails it."""

import warnings

import numpy as np
import pytest
import torch

from bistable_dl import InputError
from bistable_dl.evaluation.fitting import fit_fold
from bistable_dl.evaluation.protocols.base import Fold
from bistable_dl.training import FitContext, TrainerSettings, gpus, make_decoder
from bistable_dl.training.lightning.devices import choose_device, on_device
from bistable_dl.training.presets import preset_names
from tests.toy import toy_trials
from tests.training.other_device import WrongDeviceError, other_device
from tests.training.planted import planted

NETWORKS = [name for name in preset_names("model") if hasattr(make_decoder(name), "trainer")]
TRAIN, TEST = planted()
TRIALS = toy_trials(subjects=3, effect=1.5)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.cat([x, torch.zeros(3)]),
        lambda x: torch.nn.Linear(3, 1)(x),
        lambda x: torch.arange(3)[x.long()],
        lambda x: (2 * x[1:]).numpy(),
        lambda x: torch.rand(3, device=x.device, generator=torch.Generator()),
    ],
)
def test_the_stand_in_refuses_what_a_gpu_refuses(mistake):
    with other_device(), pytest.raises(WrongDeviceError):
        mistake(torch.ones(3).to("cuda"))


def test_the_stand_in_allows_what_a_gpu_allows():
    with other_device():
        x = torch.ones(3, device="cuda")
        layer = torch.nn.Linear(2, 1).to(x.device)
        layer(x[torch.tensor([0, 1])] * torch.tensor(2.0)).sum().backward()
        assert layer.weight.grad.is_cuda and layer.weight.grad.cpu().numpy().tolist() == [[2, 2]]


def short(name, optimizer=None, **settings):
    decoder = make_decoder(name, optimizer, **settings)
    key = "epochs" if hasattr(decoder.optimizer, "epochs") else "max_iter"
    return decoder.with_settings({f"optimizer.{key}": 2})


def probabilities(decoder):
    """Through a whole fold, with calibration trials, so that adaptation runs too."""
    fold = Fold(
        0, np.arange(32), np.arange(32, 48), np.arange(56, 72), calibration=np.arange(48, 56)
    )
    fitted = fit_fold(TRIALS, decoder, fold)
    fitted.state()
    return fitted.predict_proba(TEST), fitted.details


def assert_runs_elsewhere(decoder, kinds=("cuda",)):
    expected, _ = probabilities(decoder)
    for kind in kinds:
        with other_device(kind) as device:
            found, details = probabilities(decoder.with_settings({"trainer.accelerator": kind}))
        assert device.counts["calls"] > 10 and details["device"] == kind
        np.testing.assert_allclose(found, expected, atol=0.02)


def choices(group):
    return [name for name in preset_names(group) if name != "none"]


@pytest.mark.parametrize("name", NETWORKS)
def test_a_model_gives_on_another_device_what_it_gives_on_the_cpu(name):
    assert_runs_elsewhere(short(name), ("cuda", "mps"))


@pytest.mark.parametrize("optimizer", choices("optimizer"))
def test_an_optimizer_does_too(optimizer):
    assert_runs_elsewhere(short("shallow_mlp", optimizer, hidden=[3]))


def linear(n_chans, n_times, n_outputs):
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(n_chans * n_times, n_outputs))


@pytest.mark.parametrize("optimizer", ["adamw", "lm", "scg"])
def test_a_users_network_does_too(optimizer):
    assert_runs_elsewhere(short(linear, optimizer))


def test_the_augmentations_and_a_weighted_loss_do_too():
    settings = {"augment__mirror__swap": ["left", "right"], "loss__class_weight": "balanced"}
    settings |= {f"augment__{name}__probability": 0.9 for name in choices("augment")}
    assert_runs_elsewhere(short("eegnet_fast", augment=choices("augment"), **settings))


@pytest.mark.parametrize("adapt", choices("adapt"))
def test_an_adaptation_does_too(adapt):
    assert_runs_elsewhere(short("eegnet_fast", adapt=adapt))


def test_an_accelerated_network_does_too():
    assert_runs_elsewhere(short("eegnet", accelerate=True))


def test_more_steps_in_an_epoch_do_not_wait_for_the_device_more_often():
    reads = []
    for batch_size in (24, 4):
        with other_device() as device:
            short("eegnet_fast", optimizer__batch_size=batch_size).fit(TRAIN)
        reads.append(device.counts["reads"])
    assert reads[0] == reads[1] > 0


OLD_DRIVER = (
    "CUDA initialization: The NVIDIA driver on your system is too old (found version 11040). "
    "Please update your GPU driver. (Triggered internally at CUDAFunctions.cpp:109.)"
)


@pytest.fixture
def old_driver(monkeypatch):
    def is_available():
        warnings.warn(OLD_DRIVER, stacklevel=1)
        return False

    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    gpus.cuda_problem.cache_clear()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # as in a command
        yield
    gpus.cuda_problem.cache_clear()


def test_a_granted_gpu_that_torch_cannot_use_is_named_with_its_cause(old_driver, monkeypatch):
    assert gpus.unseen_gpu(make_decoder("eegnet_fast")) is None
    monkeypatch.setenv("SLURM_JOB_GPUS", "0")
    warning = gpus.unseen_gpu(make_decoder("eegnet_fast"))
    assert "too old (found version 11040). trainer.accelerator=gpu" in warning
    with on_device(TrainerSettings()) as placed:
        assert placed.details == {"device": "cpu", "warnings": [warning]}
    assert gpus.unseen_gpu(make_decoder("eegnet_fast", trainer__accelerator="cpu")) is None
    assert gpus.unseen_gpu(make_decoder("lda")) is None
    with pytest.raises(InputError, match="driver on your system is too old"):
        choose_device(TrainerSettings(accelerator="gpu"))


def test_a_fit_resumed_on_another_kind_of_device_says_so(tmp_path):
    def stop(done, total):
        if done == 3:
            raise KeyboardInterrupt

    decoder = make_decoder("shallow_mlp", "adamw", optimizer__epochs=5)
    decoder = decoder.with_settings({"trainer.checkpoint_seconds": 0})
    for folder in ("moved", "stayed"):
        with pytest.raises(KeyboardInterrupt):
            decoder.fit(TRAIN, TEST, FitContext(checkpoints=tmp_path / folder, progress=stop))
    assert (
        "warnings"
        not in decoder.fit(TRAIN, TEST, FitContext(checkpoints=tmp_path / "stayed")).details
    )
    with other_device():
        fitted = decoder.fit(TRAIN, TEST, FitContext(checkpoints=tmp_path / "moved"))
    assert "began on cpu was resumed on cuda" in fitted.details["warnings"][0]


def test_running_out_of_memory_names_the_batch_size(monkeypatch):
    def full(*arguments):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has")

    monkeypatch.setattr(torch.nn.Linear, "forward", full)
    with pytest.raises(InputError, match=r"allocate 2\.00 GiB\)\. Lower optimizer\.batch_size=24"):
        short("shallow_mlp", "adamw", optimizer__batch_size=24).fit(TRAIN, TEST)
