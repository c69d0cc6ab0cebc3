import pickle

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import datamodules
from bistable_dl import InputError, studies
from bistable_dl.evaluation import PooledKFold
from tests.studies.builders import make_raw, save


class Linear(pl.LightningModule):
    def __init__(self, n_chans):
        super().__init__()
        self.layer = torch.nn.Linear(n_chans, 2)
        torch.nn.init.zeros_(self.layer.weight)
        torch.nn.init.zeros_(self.layer.bias)

    def forward(self, x):
        return self.layer(1e5 * x.mean(dim=-1))

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("accuracy", (self(batch[0]).argmax(dim=1) == batch[1]).float().mean())

    test_step = validation_step

    def predict_step(self, batch):
        return self(batch[0]).argmax(dim=1)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.5)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for subject in range(4):
        raw = make_raw([(t, ("left", "right")[t % 2]) for t in range(1, 19)], seed=subject)
        raw._data[2] += 1e-5 * (-1) ** np.floor(raw.times)
        save(folder, raw, subject)
    return {"path": folder, "classes": ["left", "right"], "batch_size": 8}


@pytest.mark.parametrize("validation", [0.2, 0])
def test_a_plain_trainer_learns_a_planted_effect(keys, validation):
    protocol = None if validation else PooledKFold(folds=4, validation=0)
    data = datamodules.RecordingsDataModule(**keys, protocol=protocol, fold=1)
    model = Linear(data.trials.n_chans)
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "logger": False}
    trainer = pl.Trainer(max_epochs=2, accelerator="cpu", enable_model_summary=False, **quiet)
    trainer.fit(model, data)
    assert trainer.test(model, data, verbose=False) == [{"accuracy": 1.0}]
    assert torch.cat(trainer.predict(model, data)).tolist() == data.test_trials.y.tolist()


def test_each_trial_is_in_one_loader_and_the_test_subject_is_whole(keys):
    data = datamodules.RecordingsDataModule(**keys, fold=2)
    loaders = (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    seen = np.concatenate([x[:, 0, 0] for loader in loaders for x, _ in loader])
    assert sorted(seen) == sorted(data.trials.data[:, 0, 0])
    assert data.test_trials.subjects == ["2"] and "2" not in data.train_trials.subjects
    assert len(pickle.dumps(data)) < data.trials.data.nbytes / 10
    data.fold = 4
    with pytest.raises(InputError, match="below 4"):
        data.train_dataloader()


@pytest.mark.parametrize("name", ["NeckerEEG", "MEGImagery", "MEGSwitch", "PhysioNet"])
def test_each_paradigm_takes_its_studys_keys(name):
    module = getattr(datamodules, f"{name}DataModule")
    assert module(resample=100).study == getattr(studies, name)(resample=100)
    with pytest.raises(InputError, match="Did you mean 'resample'"):
        module(resampel=100)
