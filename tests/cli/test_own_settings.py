"""A user's estimator, Decoder, Study and Protocol, and sweeps whose models differ in their keys."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bistable_dl import InputError
from bistable_dl.cli.config.composition import composing, plan_sweep
from bistable_dl.cli.config.objects import build_decoder, compose
from bistable_dl.cli.train.job import Job
from bistable_dl.cli.train.progress import latest_losses
from bistable_dl.results import compare, find_runs
from bistable_dl.results.metrics import MetricsFile
from bistable_dl.training import load_decoder

MINE = """\
from dataclasses import dataclass
import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from bistable_dl.evaluation import LeaveSubjectOut
from bistable_dl.studies import Study
from bistable_dl.training import make_decoder

class Means(TransformerMixin, BaseEstimator):
    def fit(self, x, y):
        self.centre_ = x.mean()
        return self

    def transform(self, x):
        return x.mean(axis=2) - self.centre_

def means(n_chans, C=1.0):
    return make_pipeline(Means(), LogisticRegression(C=C))

def coarse():
    return make_decoder("lda", bins=2)

@dataclass(frozen=True, kw_only=True)
class FirstOnly(LeaveSubjectOut):
    count: int = 1

    def splits(self, table, rng):
        return list(super().splits(table, rng))[: self.count]

class Late(Study):
    def trial_window(self, recording):
        return 0.5, 1.0

class Even(Study):
    def plan(self, source, recording):
        return super().plan(source, recording).iloc[::2]
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)
    return tmp_path


@pytest.fixture
def train(cli, study, here):
    def run(*overrides, status=0):
        found, printed = cli("train", *study, "protocol.folds=2", *overrides)
        assert found == status, printed
        return printed

    return run


@pytest.fixture
def recording(study):
    return Path(study[1].split("=")[1]) / "sub-s1-epo.fif"


def edit(file, old, new):
    text = Path(file).read_text()
    assert old in text
    Path(file).write_text(text.replace(old, new))


def test_editing_refits_and_moving_or_commenting_does_not(train):
    train("model=mine.py:means")
    Path("lab").mkdir()
    Path("lab/other.py").write_text("# Moved.\n" + MINE)
    train("model=lab/other.py:means")
    assert len(find_runs("runs")) == 1
    edit("mine.py", "x.mean(axis=2)", "x.std(axis=2)")
    train("model=mine.py:means")
    copies = {(run.path / "code" / "mine.py").read_text() for run in find_runs("runs")}
    assert copies == {MINE, Path("mine.py").read_text()}
    summary = compare("runs").summary
    assert len(summary) == summary["accuracy"].nunique() == 2


def test_a_job_runs_the_code_that_was_submitted(study, here):
    with composing() as composer:
        job = Job(composer.config(plan_sweep(composer, [*study, "model=mine.py:means"], 0).jobs[0]))
        job.code, folder = composer.pins, job.evaluation().store.path
    Path("mine.py").unlink()
    assert Job(**job.to_plain()).evaluation().store.path == folder


def test_a_preset_whose_target_is_own_code_is_the_same_model(train):
    Path("presets/model").mkdir(parents=True)
    Path("presets/model/mine.yaml").write_text("id: means\n_target_: mine.means\nC: 0.5\n")
    train("--config-dir=presets", "model=mine")
    train("model=mine.py:means", "model.options={C:0.5}")
    train("--config-dir=presets", "model=mine", "model.C=0.1")
    found = sorted(run.config["model"]["options"]["C"] for run in find_runs("runs"))
    assert found == [0.1, 0.5]


def test_a_saved_estimator_needs_its_code_to_be_named(train, cli, recording):
    train("model=mine.py:means", "export=a.bdl", "keep_weights=true")
    loaded = set(sys.modules)
    edit("mine.py", "import numpy", "open('imported', 'w').close()\nimport numpy")
    status, printed = cli("predict", "a.bdl", recording)
    assert status == 2 and "--model FILE.py:means" in printed and not Path("imported").exists()
    assert not [name for name in set(sys.modules) - loaded if name.endswith("mine")]
    assert cli("predict", "a.bdl", recording, "--model", "mine.py:means")[0] == 0

    (run,) = find_runs("runs")
    held_out = run.predictions[run.predictions["subject"] == "s1"]
    fold = load_decoder(run.path / f"weights/{held_out['fold'].iloc[0]:05d}.bdl", "mine.py:means")
    np.testing.assert_allclose(fold.predict(recording)["p_left"], held_out["p_left"], atol=1e-6)

    edit("mine.py", "x.mean(axis=2)", "x.max(axis=2)")
    with pytest.raises(InputError, match="gives other outputs"):
        load_decoder("a.bdl", "mine.py:means")


def test_weights_can_be_kept_for_a_finished_run(train):
    train("model=lda")
    (before,) = find_runs("runs")
    predictions = before.predictions.copy()
    train("model=lda", "keep_weights=true")
    (run,) = find_runs("runs")
    assert len(list(run.path.glob("weights/*.bdl"))) == 2
    pd.testing.assert_frame_equal(run.predictions, predictions)


def test_a_users_decoder_is_hashed_and_saved(train, cli, recording):
    shutil.copy(Path(__file__).parents[1] / "evaluation" / "probe.py", "probe.py")
    train("model=probe.py:Probe", "model.noise=0", "export=a.bdl")
    assert "--model FILE.py:Probe" in cli("predict", "a.bdl", recording)[1]
    assert cli("predict", "a.bdl", recording, "--model=probe.py:Probe")[0] == 0
    edit("probe.py", "** 2", "** 4")
    train("model=probe.py:Probe", "model.options={noise:0}")
    assert len(find_runs("runs")) == 2


def test_an_estimator_that_takes_rows_and_a_function_that_returns_a_decoder(train):
    train("-m", "model=sklearn.svm:LinearSVC,mine.py:coarse")
    runs = {run.record["model"]: run for run in find_runs("runs")}
    assert set(runs) == {"LinearSVC", "coarse"}
    assert all(run.scores["accuracy"].mean() > 0.7 for run in runs.values())


def test_a_users_protocol_takes_its_keys_and_is_hashed(train):
    train("model=lda", "protocol=mine.py:FirstOnly", "protocol.folds=3", "protocol.count=2")
    edit("mine.py", "[: self.count]", "[-self.count :]")
    train("model=lda", "protocol=mine.py:FirstOnly", "protocol.folds=3", "protocol.count=2")
    first, second = find_runs("runs")
    assert first.record["n_folds"] == 2
    assert set(first.predictions["subject"]) != set(second.predictions["subject"])


def test_a_users_study_has_its_own_cache_and_its_decoder_cuts_its_windows(train, cli, recording):
    for name in ("recordings", "mine.py:Late", "mine.py:Even"):
        train("model=lda", f"data={name}", "export=${data.id}.bdl")
    sizes = {r.record["data"]: (r.record["n_trials"], r.record["tmin"]) for r in find_runs("runs")}
    assert sizes == {"recordings": (144, 0), "Late": (144, 0.5), "Even": (72, 0)}
    assert (
        load_decoder("Late.bdl").trials(load_decoder("Late.bdl").sources(recording)[0]).tmin == 0.5
    )
    status, printed = cli("predict", "Even.bdl", recording)
    assert status == 2 and "--data FILE.py:Even" in printed
    labels = load_decoder("Even.bdl", data="mine.py:Even").predict(recording)["label"]
    assert (labels != "").tolist() == [True, False] * 12


def configs(*arguments):
    with composing() as composer:
        sweep = plan_sweep(composer, arguments, True)
        return {sweep.label(job): config for config, job in composer.configs(sweep.jobs)}


def test_a_key_applies_to_the_models_that_have_it(here):
    found = configs(
        "model=lda,eegnet_fast,mine.py:means",
        "optimizer.lr=0.1,0.2",
        "model.options={C:3}",
        "model.bins=4",
        "augment=[shift,noise]",
    )
    assert list(found) == [
        "model=lda",
        "model=eegnet_fast optimizer.lr=0.1",
        "model=eegnet_fast optimizer.lr=0.2",
        "model=mine.py:means",
    ]
    lda, _, network, means = map(build_decoder, found.values())
    assert (lda.bins, network.optimizer.lr, means.options) == (4, 0.2, {"C": 3})
    assert list(network.augment) == ["shift", "noise"]


def test_a_scheduler_or_loss_applies_to_the_optimizers_that_take_one(here):
    keys = ["scheduler=step", "scheduler.gamma=0.5", "loss.label_smoothing=0.1,0.2"]
    rms, *networks = map(build_decoder, configs("model=rms_mlp,eegnet_fast", *keys).values())
    assert rms == build_decoder(*configs("model=rms_mlp").values())
    found = [(each.scheduler.options["gamma"], each.loss.label_smoothing) for each in networks]
    assert found == [(0.5, 0.1), (0.5, 0.2)]
    with pytest.raises(InputError, match="optimizer=lm has no learning rate"):
        configs("model=rms_mlp", "scheduler=step")


def test_a_saved_estimator_of_a_library_says_how_to_name_it(train):
    train("model=sklearn.svm:LinearSVC", "export=svm.bdl")
    with pytest.raises(InputError, match=r"--model sklearn\.svm:LinearSVC,"):
        load_decoder("svm.bdl")
    assert load_decoder("svm.bdl", model="sklearn.svm:LinearSVC").classes


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("optimizer.lrr=1", "Did you mean 'optimizer.lr'"),
        ("model.options={c:1}", "Unknown key|has no argument 'c'"),
        ("model.recipes.adamw.lrr=1", "model.recipes.adamw.lrr. Did you mean 'lr'"),
        ("model.recipes={adamww:{lr:1}}", "Did you mean 'adamw'"),
        ("augment.mirror.swap=[]", "Unknown key augment.mirror"),
        ("optimizer=torch.optim.SGD", "write optimizer=torch.optim:SGD"),
        ("loss=mine.py", "mine.py:Name"),
        ("loss=mein.py:f", "no file mein.py.*Did you mean 'mine.py'"),
    ],
)
def test_a_key_that_no_model_has_is_refused(here, override, message):
    with pytest.raises(InputError, match=message):
        configs("model=lda,eegnet_fast,mine.py:means", override)


def test_a_function_that_returns_a_decoder_keeps_its_settings_but_for_the_device(here):
    edit("mine.py", '"lda", bins=2', '"eegnet_fast", optimizer__lr=0.5')
    decoder = build_decoder(compose(["model=mine.py:coarse", "trainer.accelerator=cpu"]))
    assert (decoder.optimizer.lr, decoder.trainer.accelerator) == (0.5, "cpu")
    with pytest.raises(InputError, match="brings its own settings"):
        compose(["model=mine.py:coarse", "optimizer.lr=0.1"])


def test_several_loggers_each_take_their_keys():
    config = compose(["logger=[wandb,csv]", "logger.project=a", "logger.wandb.entity=b"])
    wandb, csv = config["logger"].values()
    assert (wandb["project"], wandb["entity"], csv["id"]) == ("a", "b", "csv")


def test_a_field_is_a_key_even_where_a_copy_of_a_preset_lacks_it(here):
    Path("model").mkdir()
    Path("model/old.yaml").write_text("id: old\n_target_: bistable_dl.training.LDADecoder\n")
    assert build_decoder(compose(["model=old", "model.bins=3"], ["."])).bins == 3


def test_the_bar_shows_the_latest_whole_line_of_losses(tmp_path):
    assert latest_losses(tmp_path) == ""
    note = MetricsFile(tmp_path / "00000.jsonl")
    note({"train_loss": 0.9}, 1), note({"train_loss": 0.5, "val_loss": 0.625}, 2), note({"a": 1}, 3)
    with note.path.open("a") as file:
        file.write('{"train_loss": 0.')
    assert latest_losses(tmp_path) == "loss 0.500  validation 0.625"
