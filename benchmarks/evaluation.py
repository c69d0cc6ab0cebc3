"""Whole commands, from EDF files to a score for each subject, against a tuned braindecode.

The study is 16 subjects of PhysioNet's motor imagery set: all 64 channels, 0.5-40 Hz at 80 Hz,
trials of 0-3 s. The first command sweeps three of braindecode's own architectures over four folds.
The second leaves each subject out in turn with EEGNet, for which we run ``eegnet_fast``.

We run ``bistable-dl train`` with a worker for each core, from an empty cache, with the default
logger, and store every fold and page. ``braindecode_peer.py`` describes the peer. It gets the same
folds, recipe and scaling, and the faster of torch's two memory layouts for each network, found
beforehand. The recipes are cut from 30 epochs so that the peer ends in minutes; more epochs would
only favour us.

Each side runs once, and is timed from the start of its process to the end. Compiling our kernels,
which happens once per installation, is not counted.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from joblib import cpu_count

from benchmarks.braindecode_peer import BATCH, build
from benchmarks.harness import Result, best_times, real_data, stepper, threads_environment, train
from bistable_dl.results import find_runs

BAND, SFREQ, SECONDS, CHANNELS = [0.5, 40.0], 80.0, 3.0, 64
SWEPT = ("EEGNet", "ATCNet", "EEGITNet")
PEER = "braindecode's EEGClassifier, a process for each core"


def _prefers_channels_last(name: str, options: dict[str, Any]) -> bool:
    x, y = torch.randn(BATCH, CHANNELS, round(SFREQ * SECONDS)), torch.arange(BATCH) % 2
    steps = [stepper(build(name, options, x.shape, SFREQ, last), x, y) for last in (False, True)]
    first, last = best_times(*steps, repeats=4)
    return last < first


def _compare(
    work: str,
    overrides: list[str],
    networks: dict[str, dict[str, Any]],
    epochs: int,
    lr: float,
    targets: tuple[float, float],
) -> list[Result]:
    folder, cores = real_data() / "physionet", min(cpu_count(), 16)
    with tempfile.TemporaryDirectory() as scratch:
        study = ["data=physionet", f"data.path={folder}", f"optimizer.lr={lr}", *overrides]
        warm = [f"out={scratch}/warm", f"cache={scratch}/warm", "data.subjects=[1,2,3,4]"]
        train(*study, *warm, "optimizer.epochs=1", "protocol.fold=0")
        places = [f"out={scratch}/runs", f"cache={scratch}/cache"]
        ours = train(
            *study, *places, f"optimizer.epochs={epochs}", f"workers={cores}", threads=cores
        )
        runs = find_runs(f"{scratch}/runs")
        our_accuracy = np.mean([run.subject_scores()["accuracy"].mean() for run in runs])
        job = {
            "folder": str(folder),
            "band": BAND,
            "sfreq": SFREQ,
            "seconds": SECONDS,
            "cores": cores,
            "epochs": epochs,
            "lr": lr,
            "folds": runs[0].scores.groupby("fold")["subject"].agg(list).tolist(),
            "networks": {
                name: {"options": options, "channels_last": _prefers_channels_last(name, options)}
                for name, options in networks.items()
            },
        }
        (file := Path(scratch, "job.json")).write_text(json.dumps(job))
        command = [sys.executable, "-W", "ignore", "-m", "benchmarks.braindecode_peer", str(file)]
        start = time.perf_counter()
        printed = subprocess.check_output(command, env=threads_environment(1), text=True)
        theirs = time.perf_counter() - start
    their_accuracy = np.mean(json.loads(printed.splitlines()[-1]))
    return [
        Result(
            f"{work}, from files to scores, with start-up",
            PEER,
            theirs / ours,
            floor=targets[0],
            goal=targets[1],
            detail=f"{ours:.1f} s and {theirs:.0f} s",
        ),
        Result(
            "accuracy lost in it",
            PEER,
            float(100 * (their_accuracy - our_accuracy)),
            unit="points",
            floor=2,
            lower_is_better=True,
            detail=f"{our_accuracy:.1%} and {their_accuracy:.1%}",
        ),
    ]


def run() -> Iterator[Result]:
    torch.set_num_threads(1)
    eegnet = {"EEGNet": {"kernel_length": 40, "batch_norm_momentum": 0.1}}
    sweep = ["-m", "model=braindecode", f"model.name={','.join(SWEPT)}", "protocol.folds=4"]
    yield from _compare(
        f"a sweep of {', '.join(SWEPT)}", sweep, {n: {} for n in SWEPT}, 10, 1e-3, (4, 8)
    )
    yield from _compare(
        "leave-subject-out with EEGNet", ["model=eegnet_fast"], eegnet, 8, 3e-3, (5, 10)
    )
