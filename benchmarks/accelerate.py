"""A training step of braindecode's models under ``accelerate``, against the same as written.

A step is the forward pass, cross-entropy, the backward pass and fused AdamW, on a batch of 32
random trials and one thread. Each model has its default options. The peer is timed in both of
torch's memory layouts, and the faster counts. Each time is the least CPU time of several steps,
taken in turn; the first step, on which ``accelerate`` checks itself, is not among them.

The last rows try every other classifier that takes the trials, and give the one that gains least
against its own default layout. A model for which ``auto`` takes no shortcut runs its own code
behind one lookup, so it is counted and not timed.
"""

import copy
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from statistics import geometric_mean

import torch
from torch import nn

from benchmarks.harness import Result, best_times, stepper
from bistable_dl.errors import InputError
from bistable_dl.models import accelerate
from bistable_dl.models.acceleration.network import takes_shortcuts
from bistable_dl.models.zoo import braindecode_network, import_models

BATCH = 32
SEVEN = ("EEGNet", "ATCNet", "CTNet", "EEGConformer", "EEGITNet", "MSVTNet", "AttentionBaseNet")
# Channels, samples, sampling rate, the least that counts and the aim.
CASES = [(64, 480, 160, 7, 12), (22, 500, 250, 2.5, 4)]
SMALL = (8, 256, 128)


def _gain(network: nn.Module, n_chans: int, n_times: int, both_layouts: bool) -> float | None:
    x, y = torch.randn(BATCH, n_chans, n_times), torch.arange(BATCH) % 2
    fast = accelerate(copy.deepcopy(network))
    fast.train()(x)
    if not takes_shortcuts(fast):
        return None
    steps = [stepper(fast, x, y), stepper(network, x, y)]
    if both_layouts:
        with suppress(RuntimeError):  # some models cannot run in it
            last = copy.deepcopy(network).to(memory_format=torch.channels_last)
            steps.append(stepper(last, x, y))
    # Each takes two steps a turn, since the first finds the caches full of another's data.
    twice = [step for step in steps for _ in range(2)]
    slow = best_times(steps[1], repeats=1)[0] > 0.25
    times = best_times(*twice, repeats=2 if slow else 6, clock=time.process_time)
    return min(times[2:]) / min(times[:2])


def _gains(
    names: list[str], n_chans: int, n_times: int, sfreq: float, both_layouts: bool
) -> Iterator[tuple[str, float | None]]:
    for name in names:
        torch.manual_seed(0)
        with suppress(InputError):
            network = braindecode_network(name, n_chans, n_times, 2, sfreq, {})
            yield name, _gain(network, n_chans, n_times, both_layouts)


def _listed(gains: dict[str, float]) -> str:
    return ", ".join(f"{name} {gain:.3g}" for name, gain in gains.items())


def seven_models() -> Iterator[Result]:
    for n_chans, n_times, sfreq, floor, goal in CASES:
        found = _gains(list(SEVEN), n_chans, n_times, sfreq, both_layouts=True)
        gains = {name: gain or 1.0 for name, gain in found}
        yield Result(
            f"training step at {n_chans} x {n_times}, geometric mean of {len(gains)} models",
            "their faster memory layout",
            geometric_mean(gains.values()),
            floor=floor,
            goal=goal,
            detail=_listed(gains),
        )


def all_models() -> Iterator[Result]:
    every = sorted(import_models().util.models_dict)
    others = [name for name in every if name not in SEVEN]
    for names, (n_chans, n_times, sfreq) in ((others, CASES[1][:3]), (every, SMALL)):
        found = dict(_gains(names, n_chans, n_times, sfreq, both_layouts=False))
        gains = {name: gain for name, gain in found.items() if gain}
        yield Result(
            f"the least gain among {len(found)} models at {n_chans} x {n_times}",
            "the same as written",
            min(gains.values()),
            floor=1 / 1.05,
            detail=f"{len(found) - len(gains)} run as written; {_listed(gains)}",
        )


def run() -> Iterator[Result]:
    os.environ["HF_HUB_OFFLINE"] = "1"  # a model that would download something is left out
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="torch|braindecode")
    yield from seven_models()
    yield from all_models()
