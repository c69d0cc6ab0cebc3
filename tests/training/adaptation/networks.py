"""A user's network and losses."""

import uuid
from pathlib import Path

import torch
from torch import nn


class Small(nn.Module):
    def __init__(self, n_chans, n_outputs, diary=None):
        super().__init__()
        self.mix = nn.Conv1d(n_chans, 4, 1)
        self.norm = nn.BatchNorm1d(4)
        self.filter = nn.Conv1d(4, 4, 5)
        self.second_norm = nn.BatchNorm1d(4)
        self.head = nn.Linear(4, n_outputs)
        self.diary = diary

    def forward(self, x):
        if self.diary and self.training and self.norm.training and len(x) > 40:
            (Path(self.diary) / uuid.uuid4().hex).touch()
        x = self.second_norm(self.filter(self.norm(self.mix(x)).tanh()))
        return self.head(x.mean(2))


def mean_gap(logits, network, source_x, power=2):
    return (logits.mean(0) - network(source_x).mean(0)).abs().pow(power).sum()


def detached(logits):
    return torch.zeros(())
