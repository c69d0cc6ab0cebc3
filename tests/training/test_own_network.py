"""A user's `nn.Module` or `LightningModule` in a decoder."""

import pickle

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn

from bistable_dl import InputError
from bistable_dl.evaluation import LeaveSubjectOut, cross_validate
from bistable_dl.optim import per_trial_jacobian
from bistable_dl.training import FitContext, make_decoder
from bistable_dl.training.lightning.ranks import close_ranks
from tests.toy import toy_trials
from tests.training.own_code import Balanced, Lit, PerSubject, Small, Steps
from tests.training.planted import planted
from tests.training.test_loop import stop_at

TRAIN, HELD = planted()
SHORT = {"optimizer__epochs": 4, "optimizer__batch_size": 16}


def accuracy(fitted):
    return (fitted.predict_proba(HELD).argmax(1) == HELD.y).mean()


def live(decoder, train=TRAIN, validation=None, **context):
    """Return the fit, and each name's list of (step, value) from its live metrics."""
    seen = {}

    def metrics(values, step):
        for name, value in values.items():
            seen.setdefault(name, []).append((step, value))

    return decoder.fit(train, validation, FitContext(metrics=metrics, **context)), seen


def test_a_network_gets_the_shapes_that_it_names_learns_and_pickles():
    def lazy(n_outputs, sfreq, n_times, chs_info, n_subjects, width):
        assert (sfreq, n_times, n_subjects, width) == (64, 64, 2, 3)
        assert [channel["ch_name"] for channel in chs_info] == TRAIN.ch_names
        return nn.Sequential(nn.Flatten(), nn.LazyLinear(n_outputs))

    decoder = make_decoder(lazy, options={"width": 3}, **SHORT)
    fitted = decoder.fit(TRAIN)
    assert accuracy(fitted) > 0.9
    assert fitted.details["n_parameters"] == (6 * 64 + 1) * 2
    np.testing.assert_equal(decoder.fit(TRAIN).state(), fitted.state())
    restored = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_array_equal(restored.predict_proba(HELD), fitted.predict_proba(HELD))
    with pytest.raises(InputError, match="never runs code unasked"):
        type(fitted).from_state(*fitted.state())


def test_a_lightning_module_keeps_its_hooks_optimizer_and_logs_beside_a_callback():
    decoder = make_decoder(Lit, callbacks=[Steps], **SHORT)
    assert decoder.needs_validation
    fitted, seen = live(decoder, validation=HELD)
    assert fitted.network.calls.tolist() == [12, 12, 4, 4]
    assert [step for step, _ in seen["weights"]] == list(range(1, 13))
    assert [step for step, _ in seen["own/loss"]] == [3, 6, 9, 12]
    np.testing.assert_allclose(seen["own/loss"], seen["train_loss"], rtol=1e-5)
    assert [rate for _, rate in seen["lr"]] == [0.05, 0.05, 0.025, 0.0125]
    assert [row["val_loss"] for row in fitted.history] == list(dict(seen["val_loss"]).values())


def test_columns_arrive_as_indices_among_the_training_values():
    decoder = make_decoder(PerSubject, columns=["subject"], **SHORT)
    decoder.check(TRAIN)
    fitted = decoder.fit(TRAIN)
    assert (fitted.network.offsets.abs().sum(1) > 0).tolist() == [True, True, False]
    x = fitted.inputs(torch.tensor(HELD.data))
    for subject, index in [("s3", -1), ("s2", 1)]:
        wanted = fitted.network(x, torch.full((len(x),), index)).softmax(1).detach()
        found = fitted.predict_proba(HELD.with_columns(subject=subject))
        np.testing.assert_allclose(found, wanted, atol=1e-6)
    for name in ("label", "event"):
        with pytest.raises(InputError, match="class under another name"):
            make_decoder(PerSubject, columns=[name]).check(TRAIN.with_columns(event=TRAIN.y + 7))


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (Lit, {}),
        (Small, {"options": {"dropout": 0.3}, "datamodule": Balanced, "scheduler": "one_cycle"}),
    ],
)
def test_a_killed_fit_resumes_to_the_same_weights(tmp_path, model, settings):
    decoder = make_decoder(model, trainer__checkpoint_seconds=0, **settings, **SHORT)
    with pytest.raises(KeyboardInterrupt):
        decoder.fit(TRAIN, HELD, FitContext(checkpoints=tmp_path, progress=stop_at(3)))
    resumed, seen = live(decoder, validation=HELD, checkpoints=tmp_path)
    whole = decoder.fit(TRAIN, HELD)
    assert seen["epoch"] == [(9, 3), (12, 4)]
    assert resumed.history == whole.history
    np.testing.assert_equal(resumed.state(), whole.state())


def test_test_labels_change_no_prediction():
    trials = toy_trials(subjects=3)
    labels = trials.table["label"].to_numpy().copy()
    labels[:24] = labels[:24][::-1]
    decoder = make_decoder(Lit, datamodule=Balanced, columns=["subject"], **SHORT)
    first, second = (
        cross_validate(each, decoder, LeaveSubjectOut())[:24]
        for each in (trials, trials.with_columns(label=labels))
    )
    assert set(first["subject"]) == {"s1"} and (first["label"] != second["label"]).any()
    np.testing.assert_array_equal(first["p_left"], second["p_left"])


def test_two_processes_train_a_module_that_has_no_file():
    class Linear(pl.LightningModule):
        def __init__(self, n_chans, n_outputs):
            super().__init__()
            self.layer = nn.Linear(n_chans, n_outputs)

        def forward(self, x):
            return self.layer(x.mean(2))

        def training_step(self, batch):
            self.log("share", float(len(batch[0])), on_step=False, on_epoch=True)
            return nn.functional.cross_entropy(self(batch[0]), batch[1])

    decoder = make_decoder(Linear, datamodule=Balanced, trainer__accelerator="cpu", **SHORT)
    try:
        shared, seen = live(decoder.with_settings({"trainer.devices": 2}))
    finally:
        close_ranks()
    assert seen["share"] == [(step, 8) for step in (3, 6, 9, 12)]
    alone = decoder.fit(TRAIN)
    np.testing.assert_allclose(shared.predict_proba(HELD), alone.predict_proba(HELD), atol=1e-5)


class Recurrent(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.gru = nn.GRU(n_chans, n_outputs, batch_first=True)
        self.unused = nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return self.gru(x[..., 30:33].mT)[0][:, -1]


def test_a_network_that_vmap_cannot_batch_has_autograds_jacobian_and_trains_with_lm():
    network, x = Recurrent(6, 2), torch.randn(3, 6, 64)
    names, weights = zip(*network.named_parameters(), strict=True)
    parts = torch.autograd.functional.jacobian(
        lambda *w: torch.func.functional_call(network, dict(zip(names, w, strict=True)), x), weights
    )
    wanted = torch.cat([part.reshape(6, -1) for part in parts], 1)
    torch.testing.assert_close(per_trial_jacobian(network, x), wanted)
    history = make_decoder(Recurrent, "lm", optimizer__max_iter=2).fit(TRAIN).history
    assert history[1]["train_loss"] < history[0]["train_loss"]


class Chatty(Lit):
    def forward(self, x):
        return self.net(x).softmax(1)

    def training_step(self, batch):
        self.log("each_step", 1.0)
        return super().training_step(batch)

    def predict_step(self, batch):
        return self(batch[0])


def test_a_short_fit_logs_its_steps_and_warns_of_what_is_not_as_it_seems():
    fitted, seen = live(make_decoder(Chatty, **SHORT), validation=HELD)
    assert len(seen["each_step"]) == 4
    softmax, unused = fitted.details["warnings"]
    assert "applied twice" in softmax and "Never called: predict_step" in unused


def test_a_trainers_flags_do_not_reach_the_next_fit():
    make_decoder(Small, trainer__deterministic=True, optimizer__epochs=1).fit(TRAIN)
    assert not torch.are_deterministic_algorithms_enabled()


class Embedded(Small):
    def forward(self, x, subject):
        return super().forward(x) + nn.functional.embedding(subject, torch.eye(2))


def test_a_network_that_cannot_take_a_new_subject_is_told_of_the_minus_one():
    fitted = make_decoder(Embedded, columns="subject", optimizer__epochs=1).fit(TRAIN)
    with pytest.raises(InputError, match=r"(?s)subject=-1 .*in forward"):
        fitted.predict_proba(HELD)


@pytest.mark.parametrize(
    ("model", "optimizer", "settings"),
    [
        (Small, "lm", {}),
        (PerSubject, "lm", {"columns": "subject"}),
        (Small, "scg", {"options": {"norm": True}, "loss__label_smoothing": 0.1}),
    ],
)
def test_full_batch_optimizers_train_a_small_classifier(model, optimizer, settings):
    decoder = make_decoder(model, optimizer, optimizer__max_iter=20, **settings)
    decoder.check(TRAIN)
    fitted = decoder.fit(TRAIN)
    assert accuracy(fitted) > 0.9
    if optimizer == "lm":
        errors = fitted.predict_proba(TRAIN) - np.eye(2)[TRAIN.y]
        assert fitted.history[-1]["train_loss"] == pytest.approx((errors**2).mean(), abs=1e-6)


class Transposed(Small):
    def forward(self, x):
        return super().forward(x).T


class TakesARoot(Small):
    def forward(self, x):
        return super().forward(x.sqrt())


class Misfit(Small):
    def forward(self, x):
        return self.head(x)


class Mistyped(Lit):
    def training_step(self, batch):
        return self.nett(batch[0])


class Forgetful(Lit):
    def training_step(self, batch):
        super().training_step(batch)


def per_trial(logits, y):
    return nn.functional.cross_entropy(logits, y, reduction="none")


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (Transposed, {}, r"returns shape \(2, 5\).*\(5, 2\).*in forward"),
        (TakesARoot, {}, r"first batch is NaN.*test_own_network.py.*in forward"),
        (Misfit, {}, r"shape \(5, 6, 64\).*return self.head\(x\)$"),
        (Mistyped, {}, r"'nett'.*return self.nett\(batch\[0\]\)$"),
        (Forgetful, {}, "never returned a loss"),
        (PerSubject, {}, r"add 'model.columns=\[subject\]'"),
        (Small, {"loss": nn.MSELoss}, r"loss, given logits \(24, 2\) and class indices \(24,\)"),
        (Small, {"loss": lambda logits, y: logits.mean().detach()}, "loss has no gradient"),
        (Small, {"columns": ["subject"]}, r"forward\(self, x, subject\)"),
        (Small, {"options": {"widht": 2}}, "Did you mean 'width'"),
        (Small, {"loss": per_trial}, "one number"),
        (Small, {"callbacks": [Small]}, "does not derive from pytorch_lightning.Callback"),
        (Small, {"datamodule": pl.LightningDataModule}, "subclass of datamodules.StudyDataModule"),
        (Small, {"trainer__max_step": 3}, "Did you mean 'max_steps'"),
        (Small, {"optimizer": "scg", "options": {"dropout": 0.5}}, r"dropout.*layers: drop"),
        (Small, {"optimizer": "lm", "options": {"norm": True}}, r"batch norm.*layers: norm"),
        (Small, {"optimizer": "lm", "options": {"width": 3000}}, "too large.*27,002 weights"),
        (Small, {"optimizer": "lm", "optimizer__restarts": 3}, "for the RMS networks"),
        (Lit, {"optimizer__lr": 0.1}, r"own configure_optimizers, so optimizer\.lr"),
        (Lit, {"optimizer": "sgd"}, "own configure_optimizers, so optimizer="),
        (Lit, {"scheduler": "step"}, "own configure_optimizers, so scheduler="),
        (Lit, {"loss__label_smoothing": 0.1}, "computes its own loss"),
    ],
)
def test_a_mistake_is_found_on_one_batch(model, settings, message):
    with pytest.raises(InputError, match=f"(?s){message}") as caught:
        make_decoder(model, **settings).check(TRAIN)
    assert "site-packages" not in str(caught.value)
