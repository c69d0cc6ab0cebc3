"""Means and covariances of a signal's windows, from which follow those of any filter's output."""

import functools

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl.models.acceleration.kernels.calling import take
from bistable_dl.models.acceleration.kernels.filters import lagged_sums


class Signal:
    """``x`` is ``(batch, channels, times)``. Branches that filter it share its lagged sums."""

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self._lags = self._columns = x.new_empty(0, dtype=torch.float64)

    @functools.cached_property
    def _rows(self) -> Tensor:
        return self.x.flatten(0, 1)

    @functools.cached_property
    def precise(self) -> "Signal":
        return Signal(self.x.double())

    def _sums(self, n_lags: int) -> tuple[Tensor, Tensor]:
        """The sums of ``x[t] * x[t + lag]``, and of each column."""
        rows = self._rows
        if rows.requires_grad or not take(rows):
            size = 1 << (rows.shape[1] + n_lags).bit_length()
            power = torch.view_as_real(torch.fft.rfft(rows.double(), size)).square().sum((0, 2))
            return torch.fft.irfft(power, size)[:n_lags], rows.sum(0, dtype=torch.float64)
        if len(self._lags) < n_lags:
            more, self._columns = lagged_sums(rows, len(self._lags), n_lags)
            self._lags = torch.cat([self._lags, more])
        return self._lags[:n_lags], self._columns

    def _diagonals(self, start: int, n_taps: int) -> Tensor:
        """``[t, lag]`` sums ``x[start + t] * x[start + t + lag]``, in ``n_taps - 1`` samples."""
        size, first = n_taps - 1, min(max(-start, 0), n_taps - 1)
        part = self._rows[:, max(start, 0) : max(start + size, 0)]
        after = size - first - part.shape[1]
        products = functional.pad(part.T @ part, (first, after + n_taps, first, after))
        return products.double().as_strided((size, n_taps), (2 * n_taps, 1))

    def window_moments(self, n_taps: int, padding: tuple[int, int]) -> tuple[Tensor, Tensor]:
        """The mean ``(taps,)`` and mean product ``(taps, taps)`` of all windows, in float64."""
        n_windows = self.x.shape[2] + sum(padding) - n_taps + 1
        lags, columns = self._sums(n_taps)
        head, tail = (self._diagonals(t - padding[0], n_taps) for t in (0, n_windows))
        # A step down a diagonal loses a product at the signal's start, and gains one at its end.
        diagonals = torch.cat([(lags - tail.sum(0))[None], tail - head]).cumsum(0)
        products = diagonals.take(_from_diagonals(n_taps).to(diagonals.device))
        sums = functional.pad(columns, padding).unfold(0, n_windows, 1).sum(1)
        count = len(self._rows) * n_windows
        return sums / count, products / count

    def span_moments(self, span: slice) -> tuple[Tensor, Tensor]:
        """The same of one stretch of samples."""
        part = self._rows[:, span]
        return part.mean(0, dtype=torch.float64), (part.T @ part).double() / len(part)


@functools.cache
@torch.inference_mode(False)
def _from_diagonals(size: int) -> Tensor:
    i = torch.arange(size, device="cpu")
    return torch.minimum(i[:, None], i) * size + (i[:, None] - i).abs()
