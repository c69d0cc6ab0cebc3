import copy

import numpy as np
import pytest
import torch

from bistable_dl.errors import InputError
from bistable_dl.evaluation import Calibration, LeaveSubjectOut, cross_validate, evaluate
from bistable_dl.evaluation.fitting import fit_fold
from bistable_dl.studies import NeckerEEG
from bistable_dl.training import FitContext, load_decoder, make_decoder, save_decoder
from bistable_dl.training.adaptation.losses import class_confusion
from bistable_dl.training.adaptation.settings import TargetLoss
from tests.toy import toy_trials
from tests.training.adaptation.networks import Small, detached, mean_gap

TRIALS = toy_trials(subjects=4, per_subject=24, n_times=32)
OUT, CALIBRATE = LeaveSubjectOut(folds=2), Calibration(sizes=[0, 3], folds=2)


def small(**settings):
    return make_decoder(Small, **{"optimizer__epochs": 2, "optimizer__lr": 0.02} | settings)


def same_weights(a, b):
    a, b = a.state()[1], b.state()[1]
    return a.keys() == b.keys() and all(np.array_equal(a[name], b[name]) for name in a)


@pytest.mark.parametrize(
    ("adapt", "protocol", "reads_scored_signals"),
    [
        ("none", OUT, False),
        ("batch_norm", OUT, True),
        ("mcc", OUT, True),
        (mean_gap, OUT, True),
        ("finetune", CALIBRATE, False),
        ("batch_norm", CALIBRATE, False),
        ("mcc", CALIBRATE, False),
    ],
)
def test_no_weight_depends_on_the_scored_labels(adapt, protocol, reads_scored_signals):
    decoder, fold = small(adapt=adapt), protocol.split(TRIALS.table)[-1]
    labels, data = TRIALS.table["label"].to_numpy().copy(), TRIALS.data.copy()
    labels[fold.test] = np.roll(labels[fold.test], 1)
    data[fold.test] *= 3
    fitted = fit_fold(TRIALS, decoder, fold)
    assert same_weights(fitted, fit_fold(TRIALS.with_columns(label=labels), decoder, fold))
    other_signals = fit_fold(TRIALS.with_data(data), decoder, fold)
    assert same_weights(fitted, other_signals) != reads_scored_signals
    assert same_weights(fitted, fit_fold(TRIALS, small(), fold)) == (adapt == "none")


@pytest.fixture(scope="module")
def no_effect():
    sizes = {"subjects": 4, "key_trials": 50, "voice_trials": 0}
    channels = ["O1", "O2", "P3", "P4", "Pz"]
    return NeckerEEG(
        effect=0, simulation=sizes, channels=channels, resample=32, align="causal"
    ).load()


EVERY_AUGMENTATION = {
    "augment": ["mirror", "shift", "noise", "channel_dropout", "recombine", "mixup"],
    "augment__mirror__swap": ["left", "right"],
}


@pytest.mark.parametrize(
    ("model", "settings", "protocol"),
    [
        (Small, EVERY_AUGMENTATION | {"ensemble": 2}, OUT),
        (Small, {"adapt": "batch_norm"}, OUT),
        (Small, {"adapt": "mcc"}, OUT),
        (Small, {"adapt": "finetune", "adapt__lr": 0.05}, Calibration(sizes=[4], folds=2)),
        ("power_mlp", EVERY_AUGMENTATION | {"optimizer__engine": "torch"}, OUT),
        ("filter_bank", {"bands": [[2, 8], [8, 13]]}, Calibration(sizes=[4], folds=2)),
    ],
)
def test_without_an_effect_every_recipe_stays_at_chance(no_effect, model, settings, protocol):
    rate = {"optimizer__epochs": 8, "optimizer__lr": 0.03} if model is Small else {}
    rows = cross_validate(no_effect, make_decoder(model, **settings, **rate), protocol)
    right = rows["label"] == rows["predicted"]
    fewest = rows["label"].value_counts().min()
    assert abs(right.groupby(rows["label"]).mean().mean() - 0.5) < 3 * 0.5 / np.sqrt(2 * fewest)


def test_batch_norm_gives_each_subject_the_outputs_of_one_batch_of_their_trials():
    trials = toy_trials(subjects=4, per_subject=80, n_times=32)
    gains = np.repeat([1, 1, 5, 1], 80)[:, None, None]
    trials, fold = trials.with_data(trials.data * gains), OUT.split(trials.table)[0]
    base, adapted = (fit_fold(trials, small(adapt=each), fold) for each in ("none", "batch_norm"))
    test = trials.select(np.random.default_rng(0).permutation(fold.test))
    found = adapted.predict_proba(test)
    for rows in test.table.groupby("subject").indices.values():
        network = copy.deepcopy(base.network).train()
        expected = network(base.inputs(torch.tensor(test.data[rows]))).softmax(1)
        np.testing.assert_allclose(found[rows], expected.detach(), atol=1e-4)


def test_class_confusion_is_that_of_jin_et_al():
    logits = torch.randn(7, 3, generator=torch.Generator().manual_seed(0)) * 4
    p = (logits / 2.5).softmax(1).numpy()
    weights = 1 + np.exp((p * np.log(p)).sum(1))
    c = p.T @ np.diag(7 * weights / weights.sum()) @ p
    expected = sum(c[j, k] / c[j].sum() for j in range(3) for k in range(3) if j != k) / 3
    assert float(class_confusion(logits, 2.5)) == pytest.approx(expected, rel=1e-5)


def test_fine_tuning_learns_a_subject_whose_classes_are_the_other_way_round():
    trials = toy_trials(subjects=2, per_subject=48, n_times=32)
    data = trials.data.copy()
    data[48:] = data[48:, [0, 1, 2, 3, 5, 4]]
    decoder = small(optimizer__epochs=10, adapt="finetune", adapt__lr=0.1, adapt__epochs=50)
    rows = cross_validate(trials.with_data(data), decoder, Calibration(sizes=[0, 6]))
    right = (rows["label"] == rows["predicted"]).groupby(rows["size"]).mean()
    assert right[0] < 0.2
    assert right[6] > 0.8


def test_fine_tuning_leaves_frozen_layers_and_batch_statistics_alone():
    decoder = small(adapt="finetune", adapt__freeze=["mix"])
    first, *_, last = (fold for fold in CALIBRATE.split(TRIALS.table) if fold.base == 0)
    before, after = (fit_fold(TRIALS, decoder, f).network.state_dict() for f in (first, last))
    kept = {name for name in before if torch.equal(before[name], after[name])}
    assert kept == {n for n in before if n.startswith("mix") or not n.endswith(("weight", "bias"))}


def test_calibration_fits_each_base_network_once_even_across_commands(tmp_path):
    (diary := tmp_path / "diary").mkdir()
    decoder = small(
        options={"diary": str(diary)},
        optimizer__epochs=1,
        optimizer__batch_size=48,
        adapt="finetune",
        adapt__epochs=2,
        accelerate=False,
    )
    decoder.check(TRIALS)
    steps_of_a_check = len(list(diary.iterdir()))
    evaluate(TRIALS, decoder, Calibration(sizes=[0, 3], folds=2, fold=4), tmp_path)
    run = evaluate(TRIALS, decoder, CALIBRATE, tmp_path)
    assert len(list(diary.iterdir())) - 3 * steps_of_a_check == 2
    assert run.record["test_subject_seen"] == "labelled"
    plain = cross_validate(TRIALS, small(optimizer__epochs=1, optimizer__batch_size=48), OUT)
    unadapted = run.predictions.query("size == 0").merge(plain, on="trial")
    assert len(unadapted) > 40
    np.testing.assert_allclose(unadapted["p_left_x"], unadapted["p_left_y"], atol=1e-5)


@pytest.mark.parametrize(("adapt", "seen"), [("none", "nothing"), ("batch_norm", "unlabelled")])
def test_a_result_says_what_it_saw_of_the_test_subjects(tmp_path, adapt, seen):
    record = evaluate(TRIALS, small(adapt=adapt), OUT, tmp_path).record
    assert (record["test_subject_seen"], record["uses_test_signals"]) == (seen, adapt != "none")


def test_an_augmented_and_adapted_fit_resumes_to_the_same_weights(tmp_path):
    def stop(done, total):
        if done == 3:
            raise KeyboardInterrupt

    decoder = small(
        optimizer__epochs=4, trainer__checkpoint_seconds=0, adapt="mcc", **EVERY_AUGMENTATION
    )
    fold, epochs = OUT.split(TRIALS.table)[0], []
    with pytest.raises(KeyboardInterrupt):
        fit_fold(TRIALS, decoder, fold, checkpoints=tmp_path, progress=stop)
    resumed = fit_fold(
        TRIALS, decoder, fold, checkpoints=tmp_path, progress=lambda done, _: epochs.append(done)
    )
    assert epochs[0] > 1
    assert same_weights(resumed, fit_fold(TRIALS, decoder, fold))
    assert not same_weights(
        resumed, fit_fold(TRIALS, small(optimizer__epochs=4, adapt="mcc"), fold)
    )


def test_an_ensemble_averages_different_seeds_and_can_be_saved(tmp_path):
    context = FitContext(seed=3)
    fitted = small(ensemble=3).fit(TRIALS, None, context)
    own = [member.predict_proba(TRIALS) for member in fitted.members]
    assert same_weights(fitted.members[0], small().fit(TRIALS, None, context))
    assert len({p.tobytes() for p in own}) == 3
    save_decoder(tmp_path / "d.bdl", fitted, None, TRIALS)
    saved = load_decoder(tmp_path / "d.bdl", model=Small)
    np.testing.assert_allclose(saved.predict_proba(TRIALS), sum(own) / 3)


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (Small, {"adapt": "finetune"}, "Use protocol=calibration"),
        (Small, {"adapt": "finetune", "adapt__freeze": "hed"}, "Did you mean 'head'"),
        ("power_mlp", {"adapt": "batch_norm"}, "has none"),
        ("power_mlp", {"adapt": "mcc"}, "Use optimizer=adamw"),
        (Small, {"adapt": TargetLoss(code=detached)}, r"(?s)has a gradient.*networks\.py"),
        (Small, {"adapt": lambda logits, labels: 0}, "'labels'"),
    ],
)
def test_an_adaptation_that_cannot_work_is_refused(model, settings, words):
    with pytest.raises(InputError, match=words):
        cross_validate(TRIALS, make_decoder(model, **settings), OUT)
