"""Losses, optimizers, schedulers, callbacks, `Trainer` arguments and datamodules of a fit."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from sklearn.utils.class_weight import compute_class_weight
from torch import nn

import datamodules
from bistable_dl import InputError, studies
from bistable_dl.training import AdamW, FitContext, fit_network, make_decoder
from bistable_dl.training.lightning import examples
from bistable_dl.training.lightning.batches import Batches
from bistable_dl.training.lightning.modules.network import NetworkModule
from tests.training.own_code import Balanced, Small, Steps, focal
from tests.training.test_own_network import HELD, SHORT, TRAIN, accuracy, live

BUILT_IN = [
    ("eegnet_fast", {**SHORT, "optimizer__patience": 9}, 12),
    ("rms_mlp", {"optimizer__restarts": 3, "optimizer__max_iter": 6}, 6),
    ("timed_mlp", {"optimizer": "scg", "optimizer__max_iter": 6}, 6),
]


@pytest.mark.parametrize(("name", "settings", "steps"), BUILT_IN)
def test_a_callback_sees_every_step_and_changes_no_weight(name, settings, steps):
    fused, quiet = live(make_decoder(name, **settings), validation=HELD)
    watched, seen = live(make_decoder(name, callbacks=[Steps], **settings), validation=HELD)
    assert [step for step, _ in seen["weights"]] == list(range(1, steps + 1))
    assert len({weights for _, weights in seen["weights"]}) > steps / 2
    np.testing.assert_equal(watched.state(), fused.state())
    for row, other in zip(watched.history, fused.history, strict=True):
        assert row == pytest.approx(other, rel=1e-5)
    if name != "rms_mlp":  # its short cut reports the best restart, which is known only at the end
        assert quiet.keys() == seen.keys() - {"weights", "trials"}
        for key, values in quiet.items():
            np.testing.assert_allclose(seen[key], values, rtol=1e-5)


@pytest.mark.parametrize(("name", "settings", "steps"), BUILT_IN)
def test_max_steps_counts_real_steps(name, settings, steps):
    decoder = make_decoder(name, callbacks=[Steps], trainer__max_steps=4, **settings)
    assert [step for step, _ in live(decoder, validation=HELD)[1]["weights"]] == [1, 2, 3, 4]


def test_optimizer_scheduler_loss_and_clipping_take_the_steps_of_a_plain_loop():
    train = TRAIN.select(np.flatnonzero((TRAIN.y == 0) | (np.arange(48) % 3 == 0)))
    decoder = make_decoder(
        Small,
        "sgd",
        optimizer__lr=0.5,
        optimizer__weight_decay=0.01,
        scheduler="step",
        scheduler__options={"step_size": 2, "gamma": 0.1},
        loss__label_smoothing=0.1,
        loss__class_weight="balanced",
        trainer__gradient_clip_val=0.1,
        **SHORT,
    )
    fitted, network = decoder.fit(train), decoder.build(train)
    weight = compute_class_weight("balanced", classes=np.arange(2), y=train.y)
    loss = nn.CrossEntropyLoss(torch.tensor(weight).float(), label_smoothing=0.1)
    optimizer = torch.optim.SGD(network.parameters(), 0.5, momentum=0.9, weight_decay=0.01)
    batches = Batches(fitted.inputs(torch.tensor(train.data)), train.y, 16, shuffle=True)
    for rate in (0.5, 0.5, 0.05, 0.05):
        optimizer.param_groups[0]["lr"] = rate
        for x, y in batches:
            optimizer.zero_grad()
            loss(network(x), y).backward()
            nn.utils.clip_grad_norm_(network.parameters(), 0.1)
            optimizer.step()
    torch.testing.assert_close(fitted.network.state_dict(), network.state_dict())


def test_a_loss_takes_its_options():
    def weights(**settings):
        return make_decoder(Small, **SHORT, **settings).fit(TRAIN).network.head.weight

    usual = weights()
    torch.testing.assert_close(weights(loss=focal, loss__options={"gamma": 0}), usual)
    assert not torch.allclose(weights(loss=focal), usual)


@pytest.mark.parametrize(
    "settings",
    [
        {"optimizer": "adam", "scheduler": "plateau"},
        {"optimizer": torch.optim.LBFGS, "optimizer__options": {"max_iter": 2}},
        {"callbacks": ["weight_averaging"], "options": {"norm": True}},
        {"trainer__accumulate_grad_batches": 2, "scheduler": "one_cycle"},
    ],
)
def test_presets_and_torch_classes_train(settings):
    decoder = make_decoder(Small, optimizer__epochs=12, optimizer__lr=0.1, **settings)
    decoder.check(TRAIN)
    assert accuracy(decoder.fit(TRAIN, HELD if decoder.needs_validation else None)) > 0.9


def test_an_rms_network_takes_cross_entropy_of_its_probabilities():
    decoder = make_decoder("timed_mlp", "scg", loss="cross_entropy", optimizer__max_iter=5)
    fitted = decoder.fit(TRAIN)
    wanted = -np.log(fitted.predict_proba(TRAIN)[np.arange(48), TRAIN.y]).mean()
    assert fitted.history[-1]["train_loss"] == pytest.approx(wanted, rel=1e-4)


def test_early_stopping_holds_trials_out_and_stops():
    decoder = make_decoder(Small, callbacks=["early_stopping"], optimizer__lr=0.05)
    assert decoder.needs_validation and not make_decoder(Small, callbacks=[Steps]).needs_validation
    wrong = HELD.with_columns(label=np.array(HELD.classes)[1 - HELD.y])
    losses = [row["val_loss"] for row in decoder.fit(TRAIN, wrong).history]
    assert len(losses) == np.argmin(losses) + 1 + 5 < 30


def test_debug_presets():
    def debug(name):
        return live(
            make_decoder(
                Small, debug=name, callbacks=[Steps], optimizer__batch_size=8, optimizer__lr=0.05
            )
        )

    assert len(debug("fast")[1]["weights"]) == 2
    assert "training_step" in debug("profile")[0].details["profile"]
    fitted, seen = debug("overfit")
    assert len(seen["weights"]) == 200 and fitted.history[-1]["train_loss"] < 0.01


def test_only_what_can_change_a_result_is_in_the_identity():
    def identity(**settings):
        return make_decoder("eegnet_fast", **settings).identity()

    same = {"accelerate": False, "trainer__log_every_n_steps": 1, "loss": "cross_entropy"}
    assert identity(**same) == identity()
    changes = [{"trainer__max_steps": 9}, {"loss": focal}, {"callbacks": [Steps]}]
    changes += [{"scheduler": "step"}, {"datamodule": Balanced}, {"optimizer": "adam"}]
    assert all(identity(**change) != identity() for change in changes)


class Peek(pl.Callback):
    def on_train_start(self, trainer, module):
        data = trainer.datamodule
        assert type(data) is datamodules.NeckerEEGDataModule and data.study.subjects == 3
        assert data.train_trials.subjects == ["s1", "s2"]
        _ = data.test_trials


def test_a_fit_is_fed_by_the_studys_datamodule_which_has_no_test_trials():
    context = FitContext(study=studies.NeckerEEG(subjects=3))
    with pytest.raises(InputError, match="kept from the whole study"):
        make_decoder("eegnet_fast", callbacks=[Peek]).fit(TRAIN, None, context)


@pytest.mark.parametrize(("name", "settings", "steps"), BUILT_IN)
def test_a_study_too_large_for_memory_gives_the_same_weights(monkeypatch, name, settings, steps):
    decoder = make_decoder(name, **settings)
    in_memory = decoder.fit(TRAIN, HELD)
    monkeypatch.setattr(examples, "MOST_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(examples.Signals, "into", None)
    np.testing.assert_equal(decoder.fit(TRAIN, HELD).state(), in_memory.state())


def test_targets_that_would_broadcast_are_refused():
    with pytest.raises(InputError, match=r"shape \(8,\).*outputs \(8, 1\)"):
        fit_network(lambda: nn.Linear(3, 1), torch.ones(8, 3), torch.ones(8), AdamW())


class Given(datamodules.StudyDataModule):
    trials = TRAIN

    def prepare_data(self):
        pass


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", ["eegnet_fast", "rms_mlp", Small])
def test_a_trainer_of_ones_own_overfits_stops_and_loads_its_checkpoint(tmp_path, model):
    seen = []
    note = pl.callbacks.LambdaCallback(on_train_batch_start=lambda *a: seen.append(a[2][0]))
    data = Given(batch_size=8)
    module = make_decoder(model, optimizer__patience=None).lightning_module(data.train_trials)
    steps = 5 if model == "rms_mlp" else 35
    trainer = pl.Trainer(
        accelerator="cpu",
        overfit_batches=1,
        max_steps=steps,
        callbacks=[note],
        default_root_dir=tmp_path,
        logger=False,
        enable_progress_bar=False,
    )
    trainer.fit(module, data)
    assert trainer.global_step == len(seen) == steps
    assert all(torch.equal(x, seen[0]) for x in seen)
    path = trainer.checkpoint_callback.best_model_path
    own = {"model": model} if model is Small else {}
    loaded = NetworkModule.load_from_checkpoint(path, **own)
    assert type(loaded) is type(module)
    torch.testing.assert_close(loaded.eval()(seen[0]), module.eval()(seen[0]), atol=0, rtol=0)
