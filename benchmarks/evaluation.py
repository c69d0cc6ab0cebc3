"""A whole leave-subject-out evaluation, from EDF files to a score for each subject.

The study is 16 subjects of PhysioNet's motor imagery set: all 64 channels, 0.5-40 Hz at 80 Hz,
trials of 0-3 s. The peer reads it with MNE and fits braindecode's ``EEGClassifier`` with
``EEGNet`` in a plain loop over subjects, on all cores. We run ``eegnet_fast`` with a worker for
each core, from an empty cache, and store every fold. Both use the ``eegnet`` recipe and scaling,
cut from 30 epochs to 8 so that the peer ends in minutes; more epochs would only favour us, since
reading the files is a larger share of our time.

Each side runs once, in a process of its own. The first ratio leaves out both sides' start-up
(imports, workers, and one tiny fit that loads what is loaded lazily), which a sweep pays once. The
second includes it. Compiling our kernels, which happens once per installation, is in neither.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.harness import Result, real_data
from bistable_dl.quiet import quiet_libraries

EPOCHS = 8
BAND, SFREQ, SECONDS = (0.5, 40.0), 80.0, 3.0


def _peer(folder: Path, ready: Callable[[], None]) -> float:
    import mne
    import numpy as np
    import torch
    from braindecode import EEGClassifier
    from braindecode.models import EEGNet
    from skorch.callbacks import LRScheduler

    def fit(x: Any, y: Any, epochs: int) -> Any:
        torch.manual_seed(0)
        steps = epochs * (len(x) // 32)
        network = EEGNet(x.shape[1], 2, x.shape[2], kernel_length=40, batch_norm_momentum=0.1)
        return EEGClassifier(
            network,
            criterion=torch.nn.CrossEntropyLoss,
            optimizer=torch.optim.AdamW,
            optimizer__fused=True,
            lr=3e-3,
            batch_size=32,
            max_epochs=epochs,
            train_split=None,
            callbacks=[LRScheduler("CosineAnnealingLR", T_max=steps, step_every="batch")],
            verbose=0,
        ).fit(x, y)

    fit(np.ones((32, 2, 64), "float32"), np.arange(32) % 2, 1)
    ready()
    parts = []
    for path in sorted(folder.rglob("*.edf")):
        raw = mne.io.read_raw_edf(path, preload=True).filter(*BAND).resample(SFREQ)
        events, _ = mne.events_from_annotations(raw, {"T1": 0, "T2": 1})
        epochs = mne.Epochs(raw, events, tmin=0, tmax=SECONDS - 1 / SFREQ, baseline=None)
        signals = epochs.get_data().astype("float32")
        parts.append((signals, epochs.events[:, 2], [path.parent.name] * len(signals)))
    x, y, subjects = (np.concatenate(values) for values in zip(*parts, strict=True))
    scores = []
    for subject in np.unique(subjects):
        test = subjects == subject
        scaled = x - x[~test].mean((0, 2), keepdims=True)
        scaled /= scaled[~test].std()
        predicted = fit(scaled[~test], y[~test], EPOCHS).predict(scaled[test])
        scores.append((predicted == y[test]).mean())
    return float(np.mean(scores))


def _tiny_fit(_: object = None) -> None:
    import numpy as np

    from bistable_dl import Trials
    from bistable_dl.training import make_decoder

    trials = Trials.from_arrays(np.ones((32, 2, 64)), np.arange(32) % 2, sfreq=SFREQ)
    make_decoder("eegnet_fast", optimizer__epochs=1, trainer__accelerator="cpu").fit(trials)


def _ours(folder: Path, ready: Callable[[], None]) -> float:
    from joblib import cpu_count

    from bistable_dl.evaluation.protocols.standard import LeaveSubjectOut
    from bistable_dl.evaluation.runner import Evaluation
    from bistable_dl.evaluation.workers import Workers
    from bistable_dl.studies import Recordings
    from bistable_dl.training import make_decoder

    count = min(cpu_count(), 16)
    with tempfile.TemporaryDirectory() as scratch, Workers(count) as workers:
        list(workers.map(_tiny_fit, range(count)))
        ready()
        study = Recordings(
            path=str(folder),
            classes={"left": "T1", "right": "T2"},
            tmin=0,
            tmax=SECONDS,
            band=BAND,
            resample=SFREQ,
        )
        outcome = Evaluation(
            data=study,
            decoder=make_decoder(
                "eegnet_fast", optimizer__epochs=EPOCHS, trainer__accelerator="cpu"
            ),
            protocol=LeaveSubjectOut(),
            out=Path(scratch, "runs"),
            cache=Path(scratch, "cache"),
        ).run(workers)
        if outcome.failures:
            raise RuntimeError(outcome.failures[0].error)
        return float(outcome.run.scores["accuracy"].mean())


def _measure(side: str, folder: Path) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.evaluation", side, str(folder)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return dict(json.loads(output.splitlines()[-1]))


def run() -> list[Result]:
    folder = real_data() / "physionet"
    _tiny_fit()
    ours, peer = _measure("ours", folder), _measure("peer", folder)
    work = "leave-subject-out evaluation from files to scores"
    rows = {"seconds": work, "with_start": "the same, with start-up"}
    name = "braindecode's EEGClassifier in a loop"
    return [
        *(
            Result(
                label,
                name,
                peer[key] / ours[key],
                floor=5,
                goal=10,
                detail=f"{ours[key]:.1f} s and {peer[key]:.0f} s",
            )
            for key, label in rows.items()
        ),
        Result(
            "accuracy lost in that evaluation",
            name,
            100 * (peer["accuracy"] - ours["accuracy"]),
            unit="points",
            floor=2,
            lower_is_better=True,
            detail=f"{ours['accuracy']:.1%} and {peer['accuracy']:.1%}",
        ),
    ]


if __name__ == "__main__":
    quiet_libraries()
    marks = [time.perf_counter()]
    evaluate = {"ours": _ours, "peer": _peer}[sys.argv[1]]
    accuracy = evaluate(Path(sys.argv[2]), lambda: marks.append(time.perf_counter()))
    with_start, seconds = (time.perf_counter() - mark for mark in marks)
    print(json.dumps({"accuracy": accuracy, "seconds": seconds, "with_start": with_start}))
