"""braindecode as its best user would run it: ``python -m benchmarks.braindecode_peer JOB.json``.

It imports once, and forks a single-threaded process for each core, which is faster than threads
within one fit. These read the files with MNE, and then fit the folds with ``EEGClassifier`` and
fused AdamW, each network in the memory layout that it is given. It stores nothing, and prints each
network's mean accuracy over subjects.
"""

import json
import multiprocessing
import sys
from pathlib import Path
from typing import Any

import braindecode.models
import mne
import numpy as np
import torch
from braindecode import EEGClassifier
from skorch.callbacks import LRScheduler

BATCH = 32
JOB: dict[str, Any] = {}
"""Set before each fork, so that the trials are not copied."""


def build(name: str, options: dict[str, Any], shape: Any, sfreq: float, last: bool) -> Any:
    network = getattr(braindecode.models, name)(
        n_chans=shape[1], n_outputs=2, n_times=shape[2], sfreq=sfreq, **options
    )
    return network.to(memory_format=torch.channels_last) if last else network


def _read(path: Path) -> tuple[Any, Any, Any]:
    raw = mne.io.read_raw_edf(path, preload=True).filter(*JOB["band"]).resample(JOB["sfreq"])
    events, _ = mne.events_from_annotations(raw, {"T1": 0, "T2": 1})
    epochs = mne.Epochs(raw, events, tmin=0, tmax=JOB["seconds"] - 1 / JOB["sfreq"], baseline=None)
    signals = epochs.get_data().astype("float32")
    return signals, epochs.events[:, 2], [path.parent.name] * len(signals)


def _fold(name: str, tested: list[str]) -> list[float]:
    x, y, subjects = JOB["trials"]
    test, about = np.isin(subjects, tested), JOB["networks"][name]
    scaled = x - x[~test].mean((0, 2), keepdims=True)
    scaled /= scaled[~test].std()
    torch.manual_seed(0)
    steps = JOB["epochs"] * int((~test).sum() // BATCH)
    classifier = EEGClassifier(
        build(name, about["options"], x.shape, JOB["sfreq"], about["channels_last"]),
        criterion=torch.nn.CrossEntropyLoss,
        optimizer=torch.optim.AdamW,
        optimizer__fused=True,
        lr=JOB["lr"],
        batch_size=BATCH,
        max_epochs=JOB["epochs"],
        train_split=None,
        callbacks=[LRScheduler("CosineAnnealingLR", T_max=steps, step_every="batch")],
        verbose=0,
    ).fit(scaled[~test], y[~test])
    right = classifier.predict(scaled[test]) == y[test]
    return [float(right[subjects[test] == subject].mean()) for subject in tested]


def main(job: Path) -> None:
    mne.set_log_level("ERROR")
    JOB.update(json.loads(job.read_text()))
    forking = multiprocessing.get_context("fork")
    with forking.Pool(JOB["cores"]) as pool:
        parts = pool.map(_read, sorted(Path(JOB["folder"]).rglob("*.edf")))
    JOB["trials"] = [np.concatenate(values) for values in zip(*parts, strict=True)]
    fits = [(name, tested) for name in JOB["networks"] for tested in JOB["folds"]]
    with forking.Pool(JOB["cores"]) as pool:
        scores = pool.starmap(_fold, fits, chunksize=1)
    print(json.dumps(np.concatenate(scores).reshape(len(JOB["networks"]), -1).mean(1).tolist()))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
