"""Means and covariances of a signal's windows, from which follow those of any filter's output."""

import functools

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl.models.acceleration.kernels.calling import take
from bistable_dl.models.acceleration.kernels.filters import lagged_sums
from bistable_dl.models.acceleration.kernels.normalising import window_moments


class Signal:
    """``x`` is contiguous ``(batch, channels, times)``. Branches that filter it share its sums."""

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self._lags: Tensor | None = None
        self._columns: Tensor

    @property
    def compiled(self) -> bool:
        """Whether the kernels give its moments, which then have no gradient."""
        return take(self.x) and not (self.x.requires_grad and torch.is_grad_enabled())

    @functools.cached_property
    def _rows(self) -> Tensor:
        return self.x.flatten(0, 1)

    @functools.cached_property
    def precise(self) -> "Signal":
        return Signal(self.x.double())

    def window_moments(self, n_taps: int, padding: tuple[int, int]) -> Tensor:
        """The windows' mean and, below it, their covariance: ``(1 + taps, taps)``, in float64."""
        rows, n_windows = self._rows, self.x.shape[2] + sum(padding) - n_taps + 1
        if not self.compiled:
            return self._by_torch(n_taps, padding, n_windows)
        if self._lags is None:
            self._columns = rows.new_zeros(rows.shape[1], dtype=torch.float64)
            self._lags = lagged_sums(rows, 0, n_taps, self._columns)
        elif len(self._lags) < n_taps:
            self._lags = torch.cat([self._lags, lagged_sums(rows, len(self._lags), n_taps, None)])
        return window_moments(rows, self._lags, self._columns, n_taps, padding[0], n_windows)

    def _by_torch(self, n_taps: int, padding: tuple[int, int], n_windows: int) -> Tensor:
        rows = self._rows.double()
        size, count = 1 << (rows.shape[1] + n_taps).bit_length(), len(rows) * n_windows
        power = torch.view_as_real(torch.fft.rfft(rows, size)).square().sum((0, 2))
        lags = torch.fft.irfft(power, size)[:n_taps]
        head, tail = (self._diagonals(t - padding[0], n_taps) for t in (0, n_windows))
        # A step down a diagonal loses a product at the signal's start, and gains one at its end.
        diagonals = torch.cat([(lags - tail.sum(0))[None], tail - head]).cumsum(0)
        i = torch.arange(n_taps, device=rows.device)
        products = diagonals[torch.minimum(i[:, None], i), (i[:, None] - i).abs()]
        means = functional.pad(rows.sum(0), padding).unfold(0, n_windows, 1).sum(1) / count
        return _with_covariance(means, products / count)

    def _diagonals(self, start: int, n_taps: int) -> Tensor:
        """``[t, lag]`` sums ``x[start + t] * x[start + t + lag]``, in ``n_taps - 1`` samples."""
        size, first = n_taps - 1, min(max(-start, 0), n_taps - 1)
        part = self._rows[:, max(start, 0) : max(start + size, 0)]
        after = size - first - part.shape[1]
        products = functional.pad(part.T @ part, (first, after + n_taps, first, after))
        return products.double().as_strided((size, n_taps), (2 * n_taps, 1))

    def span_moments(self, span: slice) -> Tensor:
        """The mean and covariance of one stretch of samples."""
        part = self._rows[:, span]
        products = (part.T @ part).double() / len(part)
        return _with_covariance(part.mean(0, dtype=torch.float64), products)


def _with_covariance(means: Tensor, products: Tensor) -> Tensor:
    return torch.cat([means[None], torch.addr(products, means, means, alpha=-1)])
