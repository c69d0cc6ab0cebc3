"""The network that Sen et al. 2019 trained on wavelet features."""

from torch import Tensor, nn


class WaveletMLP(nn.Module):
    """One layer of tanh units: ``(batch, features)`` to ``(batch, classes)`` probabilities."""

    def __init__(self, n_features: int, n_outputs: int, hidden: int = 10) -> None:
        super().__init__()
        self.hidden = nn.Linear(n_features, hidden)
        self.output = nn.Linear(hidden, n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        probabilities: Tensor = self.output(self.hidden(x).tanh()).softmax(dim=1)
        return probabilities
