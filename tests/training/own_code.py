"""Networks, losses and callbacks as a user would write them."""

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, WeightedRandomSampler

from datamodules import StudyDataModule


class Small(nn.Module):
    def __init__(self, n_chans, n_outputs, width=4, dropout=0.0, norm=False):
        super().__init__()
        self.mix = nn.Conv1d(n_chans, width, 1)
        self.norm = nn.BatchNorm1d(width) if norm else nn.Identity()
        self.drop, self.head = nn.Dropout(dropout), nn.Linear(width, n_outputs)

    def forward(self, x):
        return self.head(self.drop(self.norm(self.mix(x)).tanh().mean(2)))


class PerSubject(Small):
    def __init__(self, n_chans, n_outputs, n_subjects):
        super().__init__(n_chans, n_outputs)
        self.offsets = nn.Parameter(torch.zeros(n_subjects + 1, n_outputs))

    def forward(self, x, subject):
        return super().forward(x) + self.offsets[subject]


class Lit(pl.LightningModule):
    """Its buffer counts hooks, so that the counts go through checkpoints and processes."""

    def __init__(self, n_chans, n_outputs, lr=0.05):
        super().__init__()
        self.net, self.lr = Small(n_chans, n_outputs, dropout=0.2, norm=True), lr
        self.register_buffer("calls", torch.zeros(4))

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        loss = nn.functional.cross_entropy(self(batch[0]), batch[1])
        self.log("own/loss", loss, on_step=False, on_epoch=True)
        return loss

    def validation_step(self, batch):
        self.log("val_loss", nn.functional.cross_entropy(self(batch[0]), batch[1]))

    def on_train_batch_start(self, *_):
        self.calls[0] += 1

    def on_before_optimizer_step(self, _):
        self.calls[1] += 1

    def on_train_epoch_end(self):
        self.calls[2] += 1

    def on_validation_epoch_end(self):
        self.calls[3] += 1

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), self.lr, momentum=0.9)
        # No epoch counts as an improvement, so the rate halves after each one but the first.
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, "min", 0.5, 0, 0.99)
        return [optimizer], [{"scheduler": plateau, "monitor": "val_loss"}]


class Steps(pl.Callback):
    """Reports what it sees through the logger, as it is made afresh for each fit."""

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        weights = sum(float(each.detach().abs().sum()) for each in module.parameters())
        trainer.logger.log_metrics({"weights": weights, "trials": len(batch[0])})


class Balanced(StudyDataModule):
    def train_dataloader(self):
        table = self.train_trials.table
        weights = 1 / table.groupby("subject")["trial"].transform("size").to_numpy()
        sampler = WeightedRandomSampler(weights.tolist(), len(table))
        return DataLoader(self.train_dataset, self.batch_size, sampler=sampler)


def focal(logits, y, gamma=2.0):
    losses = nn.functional.cross_entropy(logits, y, reduction="none")
    return ((1 - (-losses).exp()) ** gamma * losses).mean()
