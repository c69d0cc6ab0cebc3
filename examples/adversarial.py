"""A LightningModule whose features are trained to hide whose brain they came from.

    bistable-dl train model=examples/adversarial.py:Adversarial 'model.columns=[subject]'

The gradient reversal is that of Ganin and Lempitsky (2015), with subjects as the domains.
"""

import pytorch_lightning as pl
from torch import nn
from torch.nn.functional import cross_entropy


class Adversarial(pl.LightningModule):
    def __init__(self, n_chans, n_outputs, n_subjects, width=16, strength=0.1):
        super().__init__()
        self.strength = strength
        self.features = nn.Sequential(
            nn.Conv1d(n_chans, width, 1),
            nn.Conv1d(width, width, 15, groups=width),
            nn.BatchNorm1d(width),
            nn.ELU(),
            nn.AdaptiveAvgPool1d(8),
            nn.Flatten(),
        )
        self.head = nn.Linear(8 * width, n_outputs)
        self.adversary = nn.Linear(8 * width, n_subjects)

    def forward(self, x):
        return self.head(self.features(x))

    def training_step(self, batch, batch_idx):
        x, y, columns = batch
        features = self.features(x)
        # The same values, but their gradient is multiplied by -strength.
        opposed = features.detach() - self.strength * (features - features.detach())
        class_loss = cross_entropy(self.head(features), y)
        subject_loss = cross_entropy(self.adversary(opposed), columns["subject"])
        self.log_dict({"class_loss": class_loss, "subject_loss": subject_loss}, on_epoch=True)
        return class_loss + subject_loss
