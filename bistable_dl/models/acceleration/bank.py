"""A bank of filters in time, applied alike to every channel, and kept as its weights.

Its output, ``(batch, filters, channels, times)``, is what most EEG networks spend their time on.
A batch norm or another convolution in time only changes the weights. A convolution across the
channels commutes with the filters, so it can go first, and leaves few signals to filter.
"""

import contextlib
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl.models.acceleration.convolution import convolve, filter_planes, mix
from bistable_dl.models.acceleration.kernels.normalising import (
    LEAST_POWER,
    VarianceLostError,
    filter_moments,
    normalise,
)
from bistable_dl.models.acceleration.moments import Signal


class Edge(NamedTuple):
    """The first or last outputs, where a second convolution saw its padding and not the first's.

    They are ``weights @ x[span] + shift``: ``(filters, outputs, samples)``, ``(filters, outputs)``.
    """

    weights: Tensor
    shift: Tensor
    span: slice


class Bank(NamedTuple):
    """The zero-padded signal under ``taps`` ``(filters, taps)``, plus ``shift`` ``(filters,)``."""

    signal: Signal
    padding: tuple[int, int]
    taps: Tensor
    shift: Tensor
    edges: tuple[Edge, ...] = ()

    @property
    def inner_length(self) -> int:
        """The number of outputs between the edges."""
        return self.signal.x.shape[2] + sum(self.padding) - self.taps.shape[1] + 1

    def compute(self) -> Tensor:
        x = self.signal.x
        inner = filter_planes(x[:, None], self.taps, self.shift, self.padding)
        ends = [
            torch.einsum("fts,bcs->bfct", edge.weights, x[..., edge.span]) + edge.shift[:, None]
            for edge in self.edges
        ]
        return torch.cat([ends[0], inner, ends[1]], 3) if ends else inner

    def normalised(
        self,
        running: tuple[Tensor, Tensor] | tuple[None, None],
        weight: Tensor | None,
        bias: Tensor | None,
        training: bool,
        momentum: float,
        eps: float,
    ) -> "Bank":
        """The bank after a batch norm, whose running mean and variance it moves."""
        length = self.inner_length + sum(edge.shift.shape[1] for edge in self.edges)
        count = self.signal.x.shape[0] * self.signal.x.shape[1] * length
        if training and self.signal.compiled and not self.edges:
            windows = self.signal.window_moments(self.taps.shape[1], self.padding)
            with contextlib.suppress(VarianceLostError):
                given = self.taps, self.shift, weight, bias, windows, running
                return Bank(self.signal, self.padding, *normalise(*given, count, momentum, eps))
        mean, variance = self._moments(eps) if training or running[0] is None else running
        if training and running[0] is not None:
            # Through ``data``, since torch's own norm does not count this as a change either.
            running[0].data.lerp_(mean.detach(), momentum)
            running[1].data.lerp_(variance.detach() * (count / (count - 1)), momentum)
        gain = (variance + eps).rsqrt() if weight is None else (variance + eps).rsqrt() * weight
        offset = -mean * gain if bias is None else torch.addcmul(bias, mean, gain, value=-1)
        return self._scaled(gain, offset)

    def _moments(self, eps: float) -> tuple[Tensor, Tensor]:
        """Each filter's mean and variance over the batch, without running it."""
        n_taps = self.taps.shape[1]
        for precise in (False, True):
            signal = self.signal.precise if precise else self.signal
            windows = signal.window_moments(n_taps, self.padding)
            mean, variance = filter_moments(self.taps, windows)
            power = (windows[1:].diagonal() + windows[0].square()).max()
            if (variance + eps >= LEAST_POWER * self.taps.square().sum(1) * power).all():
                break
        mean = mean + self.shift
        if self.edges:
            mean, variance = self._with_edges(signal, mean, variance)
        return mean.to(self.taps.dtype), variance.clamp(min=0).to(self.taps.dtype)

    def _with_edges(self, signal: Signal, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        all_means, all_variances = [mean[:, None]], [variance[:, None]]
        for edge in self.edges:
            means, variances = filter_moments(edge.weights, signal.span_moments(edge.span))
            all_means.append(means + edge.shift)
            all_variances.append(variances)
        means, variances = torch.cat(all_means, 1), torch.cat(all_variances, 1)
        shares = means.new_ones(means.shape[1])
        shares[0] = self.inner_length
        shares /= shares.sum()
        mean = means @ shares
        return mean, (variances + (means - mean[:, None]).square()) @ shares

    def _scaled(self, gain: Tensor, offset: Tensor) -> "Bank":
        """The bank whose outputs are these times ``gain`` plus ``offset``, both ``(filters,)``."""
        column = gain[:, None]
        edges = tuple(
            Edge(e.weights * column[..., None], e.shift * column + offset[:, None], e.span)
            for e in self.edges
        )
        shift = torch.addcmul(offset, self.shift, gain)
        return Bank(self.signal, self.padding, self.taps * column, shift, edges)

    def filtered(
        self, weight: Tensor, bias: Tensor | None, padding: tuple[int, int], groups: int
    ) -> "Bank":
        """The bank after a convolution in time by ``weight``, ``(outputs, inputs, taps)``.

        This one has no edges and is no shorter than those taps, which outnumber either padding.
        """
        n_second, n_first = weight.shape[2], self.taps.shape[1]
        n_taps, grouped = n_first + n_second - 1, weight.unflatten(0, (groups, -1))
        terms = torch.einsum("gofk,gfj->gokj", grouped, self.taps.view(groups, -1, n_first))
        # Delay term k by k samples: rows that are read one value too short each start one later.
        terms = functional.pad(terms.flatten(0, 1), (0, n_second)).flatten(1)
        terms = terms[:, : n_second * n_taps].unflatten(1, (n_second, n_taps))
        shifts = torch.einsum("gofk,gf->gok", grouped, self.shift.view(groups, -1)).flatten(0, 1)
        bias = weight.new_zeros(len(weight)) if bias is None else bias
        result = Bank(self.signal, self.padding, terms.sum(1), shifts.sum(1) + bias)
        if not any(padding):
            return result
        head = _first_outputs(terms, shifts, padding[0])
        tail = _first_outputs(terms.flip(1, 2), shifts.flip(1), padding[1])
        edges = (
            result._edge(head[0], head[1] + bias[:, None], 0),
            result._edge(tail[0].flip(1, 2), tail[1].flip(1) + bias[:, None], result.inner_length),
        )
        return result._replace(edges=edges)

    def _edge(self, weights: Tensor, shift: Tensor, start: int) -> Edge:
        """``weights`` begin at ``start`` in the padded signal; drop those that meet padding."""
        start -= self.padding[0]
        first = max(start, 0)
        last = max(min(start + weights.shape[2], self.signal.x.shape[2]), first)
        return Edge(weights[..., first - start : last - start], shift, slice(first, last))

    def mixed(self, weight: Tensor, bias: Tensor | None) -> Tensor:
        """Apply ``weight``, ``(outputs, filters of a group, channels)``. One channel is left.

        With edges, a group is one filter.
        """
        x, (n_out, per_group, _) = self.signal.x, weight.shape
        groups = len(self.taps) // per_group
        grouped = weight.reshape(groups, n_out // groups, per_group, -1)
        totals = grouped.sum(3)
        shift = (totals * self.shift.view(groups, 1, per_group)).sum(2).view(-1)
        shift = shift if bias is None else shift + bias
        if per_group > 1:
            taps = self.taps.view(groups, 1, per_group, -1)
            kernels = (grouped.transpose(2, 3) @ taps).flatten(0, 1)
            return convolve(x, kernels, shift, self.padding)[:, :, None]
        mixed, taps = mix(weight, x), self.taps
        taps = (
            taps if n_out == groups else taps[:, None].expand(-1, n_out // groups, -1).flatten(0, 1)
        )
        inner = filter_planes(mixed, taps, shift, self.padding)
        if not self.edges:
            return inner
        signals, ends = mixed.view(len(x), groups, -1, x.shape[2]), []
        for edge in self.edges:
            end = torch.einsum("fts,bfds->bfdt", edge.weights, signals[..., edge.span])
            end = (end + totals * edge.shift[:, None]).flatten(1, 2)[:, :, None]
            ends.append(end if bias is None else end + bias[:, None, None])
        return torch.cat([ends[0], inner, ends[1]], 3)


def _first_outputs(terms: Tensor, shifts: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The weights and shifts of outputs whose first terms fall on the padding, and drop out."""
    lost = torch.arange(count, 0, -1, device=terms.device)
    samples = lost[:, None] + torch.arange(terms.shape[2] - 1, device=terms.device)
    remaining = functional.pad(terms.flip(1).cumsum(1).flip(1), (0, count))
    return remaining[:, lost[:, None], samples], shifts.flip(1).cumsum(1).flip(1)[:, lost]
