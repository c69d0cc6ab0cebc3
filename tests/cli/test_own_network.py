"""A user's network, from the file to the saved decoder, and the files in examples/."""

import os
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from bistable_dl.evaluation import LeaveSubjectOut, evaluate
from bistable_dl.results import find_runs
from bistable_dl.training import DecoderClassifier, load_decoder, make_decoder
from tests.cli.conftest import ROOT, finish, wait_until
from tests.code.test_code import cell
from tests.toy import toy_trials

EXAMPLES = ROOT / "examples"
NET = (EXAMPLES / "my_net.py").read_text()
QUICK = ("protocol.folds=2", "optimizer.epochs=2")

PARTS = """\
import os, time
from pathlib import Path
import pytorch_lightning as pl
from torch.nn.functional import cross_entropy

def focal(logits, y, gamma=2.0):
    loss = cross_entropy(logits, y, reduction="none")
    return ((1 - (-loss).exp()) ** gamma * loss).mean()

class Diary(pl.Callback):
    def __init__(self, file):
        self.file = file

    def on_train_batch_end(self, trainer, *_):
        with open(self.file, "a") as diary:
            print(trainer.global_step, type(trainer.optimizers[0]).__name__, file=diary)

class Stall(pl.Callback):
    def on_train_epoch_start(self, trainer, module):
        with open("epochs", "a") as diary:
            print(trainer.current_epoch, file=diary)
        if trainer.current_epoch == 3 and "STALL" in os.environ:
            Path("stalled").touch()
            time.sleep(600)
"""


@pytest.fixture
def train(cli, study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my_net.py").write_text(NET)
    Path("parts.py").write_text(PARTS)

    def run(*overrides, status=0):
        found, printed = cli("train", *study, "model=my_net.py:MyNet", *QUICK, *overrides)
        assert found == status, printed
        return printed

    return run


def test_the_example_network_trains_beside_eegnet_fast(cli, real_data, tmp_path, monkeypatch):
    assert len(NET.splitlines()) <= 15 and NET in (ROOT / "docs/your-own-network.md").read_text()
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES / "my_net.py", ".")
    data = ["data=physionet", f"data.path={real_data / 'physionet'}", "data.subjects=[1,2]"]
    models = "model=eegnet_fast,my_net.py:MyNet"
    status, printed = cli("train", "-m", *data, models, *QUICK, "logger=none")
    runs = {run.record["model"]: run for run in find_runs("runs")}
    assert status == 0 and set(runs) == {"eegnet_fast", "MyNet"}, printed
    assert len(runs["MyNet"].predictions) == 90
    assert (runs["MyNet"].path / "code/my_net.py").read_text() == NET


def test_the_example_data_function_gives_the_presets_trials(real_data):
    from bistable_dl.cli.config.objects import build_study, compose

    keys = [f"data.path={real_data / 'physionet'}", "data.tmax=3", "data.band=[8,30]"]
    keys += ["data.resample=80"]
    own = [f"data={EXAMPLES}/my_data.py:load", "data.options={runs:[4]}", "data.subjects=[S002]"]
    ours = ["data=physionet", "data.runs=[4]", "data.subjects=[2]"]
    found, expected = (build_study(compose([*each, *keys])).load() for each in (own, ours))
    assert found.classes == ("left", "right") and found.y.tolist() == expected.y.tolist()
    np.testing.assert_allclose(found.data, expected.data, atol=1e-10)


def test_the_example_module_logs_its_adversarial_loss(train):
    model = f"model={EXAMPLES}/adversarial.py:Adversarial"
    train(model, "model.columns=[subject]", "logger=csv")
    (run,) = find_runs("runs")
    losses = pd.read_csv(run.path / "metrics.csv").filter(like="subject_loss").stack().dropna()
    assert losses.iloc[0] == pytest.approx(np.log(3), abs=0.4)  # three training subjects


def test_the_example_datamodule_draws_subjects_equally():
    drawn = []

    def note(x, y):
        drawn.extend(y.tolist())
        return x.logsumexp(1).mean()

    trials = toy_trials(subjects=1, per_subject=100)
    rare = np.arange(100) < 10  # one subject has a tenth of the trials, and a class of its own
    trials = trials.with_columns(subject=rare, label=np.where(rare, "right", "left"))
    balanced = f"{EXAMPLES}/balanced.py:SubjectBalanced"
    network = f"{EXAMPLES}/my_net.py:MyNet"
    make_decoder(network, datamodule=balanced, loss=note, optimizer__epochs=4).fit(trials)
    assert len(drawn) == 400 and np.mean(drawn) == pytest.approx(0.5, abs=0.08)


def test_every_part_can_be_named_and_a_callback_sees_every_step(train):
    train(
        "model.options={width:4}",
        "loss=parts.py:focal",
        "loss.options={gamma:1}",
        "optimizer=torch.optim:RAdam",
        "scheduler=torch.optim.lr_scheduler:StepLR",
        "scheduler.options={step_size:1}",
        "callbacks=[parts.py:Diary]",
        "callbacks.Diary.options={file:diary}",
        "+trainer.gradient_clip_val=1",
        "protocol.fold=0",
    )
    steps = Path("diary").read_text().splitlines()
    assert steps[-6:] == [f"{n} RAdam" for n in range(1, 7)]  # 72 trials by 32, twice
    (run,) = find_runs("runs")
    assert {key: code["name"] for key, code in run.record["code"].items()} == {
        "model": "MyNet",
        "loss": "focal",
        "callbacks.0": "Diary",
    }


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("8 * width, n_outputs", "8 * width, 7", r"shape \(5, 7\)(.|\n)*line 12, in forward"),
        ("Conv1d(n_chans", "Conv1d(99", r"my_net.py\", line 13, in forward\n +return self.head"),
        ("width=16", "width", r"needs width(.|\n)*line 5"),
        ("self.spatial(x)", "self.spatial(x).log()", r"NaN(.|\n)*line 12"),
    ],
)
def test_a_mistake_is_found_before_any_model_is_fitted(train, old, new, words):
    Path("my_net.py").write_text(NET.replace(old, new))
    printed = train("-m", "model=lda,my_net.py:MyNet", "seed=0,1", status=2)
    before = printed.partition("[1/2]")[0]
    assert re.search(words, before) and "bistable_dl/" not in printed, printed
    assert [run.record["model"] for run in find_runs("runs")] == ["lda", "lda"]


def test_debugging_stores_nothing(train):
    printed = train("-m", "model=my_net.py:MyNet,lda", "debug=fast")
    assert "train_loss" in printed and not Path("runs").exists()


def test_a_search_and_a_saved_decoder_of_own_code(train, cli, study):
    train("search=grid", "search.space={model:{options:{width:[2,4]}}}", "export=a.bdl")
    (run,) = find_runs("runs")
    assert set(pd.read_csv(run.path / "search.csv")["model.options.width"]) == {2, 4}
    recording = Path(study[1].split("=")[1]) / "sub-s1-epo.fif"
    Path("my_net.py").write_text("open('imported', 'w').close()\n" + NET)
    status, printed = cli("predict", "a.bdl", recording)
    assert status == 2 and "--model" in printed and not Path("imported").exists()
    assert cli("predict", "a.bdl", recording, "--model", "my_net.py:MyNet")[0] == 0
    Path("my_net.py").write_text(NET.replace("ELU", "Tanh"))
    assert "other outputs" in cli("predict", "a.bdl", recording, "--model=my_net.py:MyNet")[1]


def test_a_killed_fit_resumes_to_the_same_predictions(train, study, start):
    keys = ["callbacks=[parts.py:Stall]", "optimizer.epochs=5", "trainer.checkpoint_seconds=0"]
    keys += ["protocol.fold=0"]
    process = start("train", *study, "model=my_net.py:MyNet", *QUICK, *keys, STALL="1")
    wait_until(Path("stalled").exists, process)
    os.kill(process.pid, signal.SIGKILL)
    finish(process, -signal.SIGKILL)
    Path("epochs").unlink()
    train(*keys)
    assert "1" not in Path("epochs").read_text().split()
    train(*keys, "out=whole")
    pd.testing.assert_frame_equal(*(find_runs(out)[0].predictions for out in ("runs", "whole")))


def test_test_labels_change_no_weight(tmp_path):
    trials, weights = toy_trials(subjects=3), []
    first = trials.table["subject"] == "s1"
    swapped = trials.table["label"].mask(first, np.roll(trials.table["label"], 1))
    model = f"{EXAMPLES}/adversarial.py:Adversarial"
    decoder = make_decoder(model, columns=["subject"], optimizer__epochs=2)
    for each in (trials, trials.with_columns(label=swapped)):
        run = evaluate(each, decoder, LeaveSubjectOut(fold=0), tmp_path, keep_weights=True)
        weights.append(load_decoder(run.path / "weights/00000.bdl", model).fitted.state()[1])
    assert len(find_runs(tmp_path)) == 2
    np.testing.assert_equal(*weights)


def test_a_notebooks_class_gives_the_files_results_in_workers(tmp_path):
    trials, protocol, live = toy_trials(), LeaveSubjectOut(folds=2), cell(NET)["MyNet"]
    runs = [
        evaluate(trials, make_decoder(model, optimizer__epochs=2), protocol, tmp_path, workers=n)
        for model, n in ((live, 2), (f"{EXAMPLES}/my_net.py:MyNet", 1))
    ]
    pd.testing.assert_frame_equal(runs[0].predictions, runs[1].predictions)
    again = evaluate(
        trials, make_decoder(cell(NET)["MyNet"], optimizer__epochs=2), protocol, tmp_path
    )
    assert again.path == runs[0].path


def test_a_class_is_a_scikit_learn_classifier():
    trials = toy_trials()
    classifier = DecoderClassifier(cell(NET)["MyNet"], sfreq=64, width=4, optimizer__epochs=10)
    fitted = clone(classifier).fit(trials.data[:72], trials.y[:72])
    assert fitted.fitted_.network.spatial.out_channels == 4
    assert fitted.score(trials.data[72:], trials.y[72:]) > 0.8
