"""What Lightning adds to a small fit, and how long ``--help`` takes.

The fits are of the paper's size: 70 trials of 19 channels, here random. ``fit_network``, which
builds a ``Trainer`` each time, is set against the same work without Lightning: a bare loop over
the same batches for ``eegnet_fast``, and a direct call of ``fit_restarts`` for ``rms_mlp``. Both
use their default recipes, on one thread. The figure is the time added, as a share of the bare time.

``--help`` is timed as a whole process, for the command and each subcommand; the slowest counts.
"""

import math
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.harness import Result, best_times
from bistable_dl import Trials
from bistable_dl.cli import COMMANDS
from bistable_dl.models.catalogue import build_network
from bistable_dl.optim import fit_restarts
from bistable_dl.training import LM, AdamW, TrainerSettings, fit_network, make_decoder
from bistable_dl.training.lightning.batches import Batches
from bistable_dl.training.lightning.isolation import torch_threads


def _bare_adamw(build: Callable[[], Any], x: Tensor, y: Tensor, recipe: AdamW) -> None:
    network, batches = build(), Batches(x, y, recipe.batch_size, shuffle=True)
    optimizer = torch.optim.AdamW(network.parameters(), recipe.lr, fused=True)
    steps = recipe.epochs * len(batches)
    for step, (inputs, targets) in enumerate(b for _ in range(recipe.epochs) for b in batches):
        optimizer.param_groups[0]["lr"] = recipe.lr * (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(inputs), targets).backward()
        optimizer.step()


def _bare_lm(build: Callable[[], Any], x: Tensor, y: Tensor, recipe: LM) -> None:
    network = build().first
    fit_restarts(network, x, network.targets(y), recipe.restarts, recipe.max_iter)


def _lightnings_share(name: str, n_times: int, sfreq: float, bare: Callable[..., None]) -> Result:
    data = np.random.default_rng(0).standard_normal((70, 19, n_times))
    trials = Trials.from_arrays(data, np.arange(70) % 2, sfreq=sfreq)
    decoder: Any = make_decoder(name)
    build = partial(build_network, **decoder.blueprint(trials))
    arguments = build, torch.tensor(trials.data), torch.tensor(trials.y), decoder.optimizer
    with torch_threads(1):
        ours, without = best_times(
            partial(fit_network, *arguments, trainer=TrainerSettings(accelerator="cpu")),
            partial(bare, *arguments),
            repeats=12,
        )
    return Result(
        f"time that Lightning adds to a fit of {name} on 70 trials",
        "the same fit without it",
        100 * (ours / without - 1),
        unit="%",
        floor=20,
        lower_is_better=True,
        detail=f"{1e3 * ours:.0f} ms and {1e3 * without:.0f} ms",
    )


def _help() -> Result:
    calls = [["--help"], *([command, "--help"] for command in COMMANDS)]
    program = [sys.executable, "-m", "bistable_dl"]
    works = [partial(subprocess.run, program + c, capture_output=True, check=True) for c in calls]
    seconds, slowest = max(zip(best_times(*works, repeats=3), calls, strict=True))
    detail = f"bistable-dl {' '.join(slowest)}"
    return Result("slowest --help", "", seconds, "s", floor=1, lower_is_better=True, detail=detail)


def run() -> list[Result]:
    return [
        _lightnings_share("eegnet_fast", 240, 80, _bare_adamw),
        _lightnings_share("rms_mlp", 250, 250, _bare_lm),
        _help(),
    ]
