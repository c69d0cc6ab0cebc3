"""From a user's ``self.log`` to their own logger, through the command."""

import json

import pandas as pd

from bistable_dl.results import find_runs

OWN = """
import json
from pathlib import Path

import pytorch_lightning as pl
import torch


class Net(pl.LightningModule):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        self.layer = torch.nn.Linear(n_chans * n_times, n_outputs)

    def forward(self, x):
        return self.layer(x.flatten(1))

    def training_step(self, batch, index):
        self.log("mine", 7.0, on_step=False, on_epoch=True)
        return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.125)


class Diary(pl.loggers.Logger):
    name = version = "diary"

    def __init__(self, save_dir, breaks=False):
        self.file, self.breaks = Path(save_dir, "diary"), breaks
        self.file.parent.mkdir(exist_ok=True)

    def log_hyperparams(self, params):
        self.file.write_text("")

    def log_metrics(self, metrics, step=None):
        1 / (not self.breaks)
        with self.file.open("a") as file:
            print(json.dumps(metrics), file=file)
"""


def test_what_a_module_logs_reaches_each_logger_and_a_broken_one_costs_nothing(
    cli, study, tmp_path
):
    (own := tmp_path / "own.py").write_text(OWN)
    command = ["train", *study, f"model={own}:Net", "optimizer.epochs=2", "protocol.folds=2"]
    command += [f"out={tmp_path}"]
    status, printed = cli(*command, f"logger={own}:Diary", "logger.options={typo:1}")
    assert status == 2 and "typo" in printed and not find_runs(tmp_path)
    status, printed = cli(*command, f"logger={own}:Diary", "logger.options={breaks:true}")
    assert status == 0 and "ZeroDivisionError" in printed and "in log_metrics" in printed
    (run,) = find_runs(tmp_path)
    assert run.complete

    status, printed = cli(*command, f"logger=[csv,{own}:Diary]")
    assert status == 0 and "failed" not in printed
    table = pd.read_csv(run.path / "metrics.csv")
    assert table[["fold", "mine", "lr"]].to_numpy().tolist() == [
        [k, 7, 0.125] for k in (0, 0, 1, 1)
    ]
    rows = list(map(json.loads, (tmp_path / "logs" / "diary").read_text().splitlines()))
    losses = [row["fold_1/train_loss"] for row in rows if "fold_1/train_loss" in row]
    assert losses == [epoch["train_loss"] for epoch in run.folds[1].history]
