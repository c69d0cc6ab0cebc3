from torch import nn


class MyNet(nn.Module):
    def __init__(self, n_chans, n_outputs, sfreq, width=16):
        super().__init__()
        self.spatial = nn.Conv1d(n_chans, width, 1)
        self.temporal = nn.Conv1d(width, width, round(sfreq / 4), groups=width)
        self.pool = nn.Sequential(nn.BatchNorm1d(width), nn.ELU(), nn.AdaptiveAvgPool1d(8))
        self.head = nn.Sequential(nn.Flatten(), nn.Dropout(0.5), nn.Linear(8 * width, n_outputs))

    def forward(self, x):  # (batch, channels, times) -> logits
        return self.head(self.pool(self.temporal(self.spatial(x))))
