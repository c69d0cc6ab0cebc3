"""A training step of ``eegnet_fast`` against one of braindecode's ``EEGNet``.

A step is the forward pass, cross-entropy, the backward pass and fused AdamW, on a batch of 32
random trials. Both networks have the sizes that the ``eegnet`` recipe gives at that sampling
rate. The peer is timed in both of torch's memory layouts, and the faster counts. Each time is the
shortest of several, taken in turn.

One row gives each network a single thread, which is how folds run side by side. The other gives
each all cores, or one if that is faster for it.
"""

import copy

import numpy as np
import torch

from benchmarks.harness import Result, best_times, stepper
from bistable_dl import Trials
from bistable_dl.models.catalogue import build_network
from bistable_dl.training import EEGNetDecoder, FastEEGNetDecoder
from bistable_dl.training.lightning.isolation import torch_threads

BATCH = 32
# Channels, samples, sampling rate, floor and goal.
CASES = [(19, 240, 80, 2.5, 5), (64, 480, 160, 8, 15), (102, 625, 250, 12, 25)]


def _times(n_chans: int, n_times: int, sfreq: float, threads: int) -> tuple[float, float]:
    """Return our time for a step, and the peer's."""
    data = np.random.default_rng(0).standard_normal((BATCH, n_chans, n_times))
    trials = Trials.from_arrays(data, np.arange(BATCH) % 2, sfreq=sfreq)
    x, y = torch.tensor(trials.data), torch.tensor(trials.y)
    fast = build_network(**FastEEGNetDecoder().blueprint(trials))
    stock = build_network(**EEGNetDecoder().blueprint(trials))
    channels_last = copy.deepcopy(stock).to(memory_format=torch.channels_last)
    with torch_threads(threads):
        steps = [stepper(network, x, y) for network in (fast, stock, channels_last)]
        # Each takes four steps a turn, since the first find the caches full of another's data.
        times = best_times(*(step for step in steps for _ in range(4)), repeats=2)
    return min(times[:4]), min(times[4:])


def run() -> list[Result]:
    results = []
    for n_chans, n_times, sfreq, floor, goal in CASES:
        ours = theirs = float("inf")
        for threads in sorted({1, torch.get_num_threads()}):
            times = _times(n_chans, n_times, sfreq, threads)
            ours, theirs = min(ours, times[0]), min(theirs, times[1])
            cores = "one core" if threads == 1 else f"{threads} cores"
            results.append(
                Result(
                    f"eegnet_fast training step, {n_chans} x {n_times}, {cores}",
                    "braindecode's EEGNet",
                    theirs / ours,
                    floor=floor,
                    goal=goal,
                    detail=f"{1e3 * ours:.1f} ms and {1e3 * theirs:.0f} ms",
                )
            )
    return results
