"""EEGNet with its channels mixed before time is filtered."""

import math
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn import functional

from bistable_dl.errors import InputError, check_number
from bistable_dl.models.zoo import braindecode_network

# Longer filters than these are faster through the Fourier transform.
_MOST_KERNEL_TAPS = 256
_MOST_CONVOLUTION_TAPS = 32


class FastEEGNet(nn.Module):
    """EEGNet (Lawhern et al. 2018), reordered. Maps ``(batch, n_chans, n_times)`` to logits.

    The original filters every channel in time, normalises, and then mixes the channels. Filtering
    and mixing are both linear, so they commute, and the next batch norm cancels the one between
    them. Mixing first leaves ``F1 * D`` signals to filter in place of ``F1 * n_chans``.

    The arguments after ``n_classes`` are those of braindecode's ``EEGNet``, which
    ``to_braindecode`` returns with the same logits.

    Training in float32 on a CPU runs through the compiled kernels of ``accelerate``. Set
    ``use_kernels`` to ``False`` for torch's own operations, which all else uses.

    Parameters
    ----------
    n_chans, n_times : int
        The shape of a trial.
    n_classes : int
        The number of logits.
    F1 : int
        Filters in time.
    D : int
        Mixtures of channels for each of those filters.
    kernel_length, depthwise_kernel_length : int
        Taps of the first filters in time, and of the second.
    pool1_kernel_size, pool2_kernel_size : int
        Samples that are averaged after the first filters, and after the second.
    drop_prob : float
        The share of values that dropout removes after each pool.
    batch_norm_momentum, batch_norm_eps : float
        Those of both batch norms.
    """

    use_kernels = True

    def __init__(
        self,
        n_chans: int,
        n_times: int,
        n_classes: int = 2,
        *,
        F1: int = 8,
        D: int = 2,
        kernel_length: int = 64,
        depthwise_kernel_length: int = 16,
        pool1_kernel_size: int = 4,
        pool2_kernel_size: int = 8,
        drop_prob: float = 0.25,
        batch_norm_momentum: float = 0.1,
        batch_norm_eps: float = 1e-3,
    ) -> None:
        super().__init__()
        sizes = {
            "F1": F1,
            "D": D,
            "kernel_length": kernel_length,
            "depthwise_kernel_length": depthwise_kernel_length,
            "pool1_kernel_size": pool1_kernel_size,
            "pool2_kernel_size": pool2_kernel_size,
        }
        shape = {"n_chans": n_chans, "n_times": n_times, "n_classes": n_classes}
        for name, size in (shape | sizes).items():
            check_number(name, size, at_least=1, integer=True)
        check_number("drop_prob", drop_prob, at_least=0, below=1)
        check_number("batch_norm_momentum", batch_norm_momentum, at_least=0, at_most=1)
        self.n_chans, self.n_times, self.n_classes = n_chans, n_times, n_classes
        self.depth, self.pools = D, (pool1_kernel_size, pool2_kernel_size)
        self.drop_prob = drop_prob
        self.options = sizes | {
            "drop_prob": drop_prob,
            "batch_norm_momentum": batch_norm_momentum,
            "batch_norm_eps": batch_norm_eps,
        }
        # Padding by half of an even kernel at both ends adds a sample.
        length = (n_times + 1 - kernel_length % 2) // pool1_kernel_size
        length = length and (length + 1 - depthwise_kernel_length % 2) // pool2_kernel_size
        if not length:
            raise InputError(
                f"{n_times} samples are too few for pooling by {pool1_kernel_size} and then by "
                f"{pool2_kernel_size}. Use longer trials or smaller pools."
            )
        width = F1 * D
        # The first weights have the spread of braindecode's.
        self.spatial = _uniform(width, n_chans, bound=math.sqrt(6 / (n_chans * (1 + width))))
        self.temporal = _uniform(F1, kernel_length)
        self.norm1 = nn.BatchNorm1d(width, batch_norm_eps, batch_norm_momentum)
        self.depthwise = _uniform(width, depthwise_kernel_length)
        self.pointwise = _uniform(width, width)
        self.norm2 = nn.BatchNorm1d(width, batch_norm_eps, batch_norm_momentum)
        self.classifier = nn.Linear(width * length, n_classes)
        nn.init.zeros_(self.classifier.bias)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.options.items())

    def _mixing(self) -> Tensor:
        """The spatial filters under EEGNet's constraint that none is longer than one."""
        return self.spatial.renorm(2, 0, 1.0)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[1:] != (self.n_chans, self.n_times):
            raise InputError(
                f"The network takes (batch, {self.n_chans} channels, {self.n_times} samples), "
                f"not {tuple(x.shape)}."
            )
        x = self._mix(self._mixing(), x)
        x = self._filter(x, self.temporal.repeat_interleave(self.depth, 0))
        x = self._activate(x, self.norm1, self.pools[0])
        x = self._mix(self.pointwise, self._filter(x, self.depthwise))
        x = self._activate(x, self.norm2, self.pools[1])
        logits: Tensor = self.classifier(x.flatten(1))
        return logits

    def _fuses(self, x: Tensor) -> bool:
        return (
            self.use_kernels
            and self.training
            and x.is_cpu
            and len(x) > 0
            and x.dtype == self.spatial.dtype == torch.float32
            and not torch.is_autocast_enabled("cpu")
            and not torch.compiler.is_compiling()
            and not torch._C._are_functorch_transforms_active()
        )

    def _mix(self, weights: Tensor, x: Tensor) -> Tensor:
        if self._fuses(x):
            from bistable_dl.models.acceleration.kernels.dense import convolve_rows

            return convolve_rows(x, weights, None)
        # ``weights @ x`` would transpose a copy of the whole batch first.
        return torch.bmm(weights.expand(len(x), -1, -1), x)

    def _filter(self, x: Tensor, taps: Tensor) -> Tensor:
        n_taps = taps.shape[1]
        if n_taps <= _MOST_KERNEL_TAPS and self._fuses(x):
            from bistable_dl.models.acceleration.kernels.filters import filter_rows

            return filter_rows(x, taps, None, (n_taps // 2, n_taps // 2))
        if n_taps > _MOST_CONVOLUTION_TAPS:
            return _filter_by_fft(x, taps)
        return functional.conv1d(x, taps[:, None], padding=n_taps // 2, groups=len(taps))

    def _activate(self, x: Tensor, norm: nn.Module, pool: int) -> Tensor:
        # Another kind of norm is there if Lightning has made it synchronised.
        if self._fuses(x) and type(norm) is nn.BatchNorm1d and norm.training:
            x = _activate_fused(x.contiguous(), norm, int(pool))
        else:
            x = functional.avg_pool1d(functional.elu(norm(x)), pool)
        return _dropout(x, self.drop_prob) if self.training and self.drop_prob else x

    @torch.no_grad()
    def to_braindecode(self) -> nn.Module:
        """Return a stock braindecode ``EEGNet``, in evaluation mode, with the same logits."""
        with torch.random.fork_rng([]):
            stock = braindecode_network(
                "EEGNet", self.n_chans, self.n_times, self.n_classes, None, self.options
            )
        weights = {
            "conv_temporal.weight": self.temporal,
            # The norm that this network lacks divides by sqrt(variance + eps), which this makes 1.
            "bnorm_temporal.running_var": torch.full((len(self.temporal),), 1 - self.norm1.eps),
            "conv_spatial.parametrizations.weight.original": self._mixing(),
            "conv_separable_depth.weight": self.depthwise,
            "conv_separable_point.weight": self.pointwise,
        }
        layers = {
            "bnorm_1": self.norm1,
            "bnorm_2": self.norm2,
            "final_layer.conv_classifier": self.classifier,
        }
        for prefix, layer in layers.items():
            weights |= {f"{prefix}.{name}": x for name, x in layer.state_dict().items()}
        state = stock.state_dict()
        stock.load_state_dict(state | {k: x.reshape(state[k].shape) for k, x in weights.items()})
        return stock.to(self.spatial.device).eval()


def _uniform(rows: int, columns: int, bound: float | None = None) -> nn.Parameter:
    bound = bound or 1 / math.sqrt(columns)
    return nn.Parameter(torch.empty(rows, columns).uniform_(-bound, bound))


def _activate_fused(x: Tensor, norm: Any, pool: int) -> Tensor:
    """``avg_pool1d(elu(norm(x)), pool)``, for an ``nn.BatchNorm1d`` in training mode."""
    from bistable_dl.models.acceleration.kernels import activation

    norm.num_batches_tracked.add_(1)
    momentum = 1 / int(norm.num_batches_tracked) if norm.momentum is None else norm.momentum
    moments = activation.batch_moments(x, norm.running_mean, norm.running_var, momentum, norm.eps)
    normalise = activation.Norm(moments, norm.weight, norm.bias, True, norm.eps)
    return activation.activate(
        x, normalise, activation.Curve(alpha=1.0), activation.Pool(pool, pool)
    )


def _filter_by_fft(x: Tensor, taps: Tensor) -> Tensor:
    n_times, n_taps = x.shape[2], taps.shape[1]
    length = next_fast_len(max(n_times + n_taps // 2 + 1, n_taps), real=True)
    # Half precision has no transform on a CPU, and only of some lengths on a GPU.
    spectra = torch.fft.rfft(x.to(torch.promote_types(x.dtype, torch.float32)), length)
    centred = functional.pad(taps, (0, length - n_taps)).roll(-(n_taps // 2), 1)
    filtered: Tensor = torch.fft.irfft(spectra * torch.fft.rfft(centred).conj(), length)
    return filtered[:, :, : n_times + 1 - n_taps % 2]


def _dropout(x: Tensor, probability: float) -> Tensor:
    if not x.is_cpu:
        return functional.dropout(x, probability)
    # torch's CPU generator is slow, so each 64-bit draw decides four values.
    draws = torch.empty((x.numel() + 3) // 4, dtype=torch.int64).random_(-(2**63), None)
    dropped = min(round(probability * 2**16), 2**16 - 1)
    kept = draws.view(torch.int16)[: x.numel()].view(x.shape) >= dropped - 2**15
    return x * kept.to(x.dtype).mul_(2**16 / (2**16 - dropped))
