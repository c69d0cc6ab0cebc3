"""How preparing a study scales with its size, and how it compares with a plain MNE loop.

Scaling: 6 and 60 FIF files of noise (32 channels, 4 minutes, 250 Hz, 78 trials) are band-passed,
resampled and cut into an empty cache. Each size runs in a fresh process, after one recording has
warmed it up. Time is the best of three. Private memory is the resident memory that no file backs,
sampled every 2 ms; the ratio is given for the whole process and for what preparing adds to it.

Against MNE: the 48 PhysioNet files, 64 channels, 0.5-40 Hz, 80 Hz, 0-3 s. The loop reads, filters,
resamples and epochs; ours also hashes the files and writes the cache.
"""

import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import mne
import numpy as np
import psutil

from benchmarks.harness import Result, UnavailableError, best_times, real_data
from bistable_dl.quiet import quiet_libraries
from bistable_dl.studies import PhysioNet, Recordings, Study

FEW, MANY = 6, 60


def _write_study(folder: Path) -> None:
    rng = np.random.default_rng(0)
    info = mne.create_info([f"E{i}" for i in range(32)], 250.0, "eeg")
    marks = mne.Annotations(3.0 + 3 * np.arange(78), 0, ["left", "right"] * 39)
    for subject in range(MANY):
        raw = mne.io.RawArray(rng.uniform(-3e-5, 3e-5, (32, 60_000)), info)
        raw.set_annotations(marks).save(folder / f"sub-{subject}_raw.fif", fmt="single")


def _cold_load(study: Study) -> None:
    with tempfile.TemporaryDirectory() as cache:
        study.load(cache)


def _private_bytes() -> int:
    memory = psutil.Process().memory_info()
    return int(memory.rss - getattr(memory, "shared", 0))


def _measure(folder: Path, count: int) -> tuple[float, int, int]:
    """Return the seconds, the peak private memory, and the private memory before any work."""
    quiet_libraries()
    import scipy.signal  # noqa: F401

    def study(subjects: int) -> Study:
        return Recordings(
            path=folder,
            subjects=list(range(subjects)),
            classes=["left", "right"],
            tmax=2.0,
            band=(1.0, 40.0),
            resample=125.0,
        )

    study(1).sources()
    idle, done = _private_bytes(), threading.Event()
    samples = [idle]

    def watch() -> None:
        while not done.is_set():
            samples[0] = max(samples[0], _private_bytes())
            time.sleep(0.002)

    _cold_load(study(1))
    (seconds,) = best_times(lambda: _cold_load(study(count)), repeats=3)
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        _cold_load(study(count))
    finally:
        done.set()
        watcher.join()
    return seconds, samples[0], idle


def _scaling() -> list[Result]:
    with tempfile.TemporaryDirectory() as name:
        _write_study(Path(name))
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
            few, many = pool.map(_measure, [Path(name)] * 2, (FEW, MANY))
    added = [(peak - idle) / 1e6 for _, peak, idle in (few, many)]
    return [
        Result(
            f"time to prepare {MANY} recordings",
            f"{FEW} recordings",
            many[0] / few[0],
            floor=12,
            goal=10,
            lower_is_better=True,
            detail=f"{many[0]:.2f} s and {few[0]:.2f} s",
        ),
        Result(
            f"peak private memory preparing {MANY} recordings",
            f"{FEW} recordings",
            many[1] / few[1],
            floor=1.5,
            lower_is_better=True,
            detail=f"{many[1] / 1e6:.0f} MB and {few[1] / 1e6:.0f} MB; beyond the imports, "
            f"{added[1]:.0f} MB and {added[0]:.0f} MB",
        ),
    ]


def _mne_loop(folder: Path) -> None:
    parts = []
    for path in sorted(folder.rglob("*.edf")):
        raw = mne.io.read_raw_edf(path, preload=True).filter(0.5, 40).resample(80)
        events, names = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
        epochs = mne.Epochs(raw, events, names, 0, 3 - 1 / 80, baseline=None)
        parts.append(epochs.get_data().astype(np.float32))
    np.concatenate(parts)


def _against_mne(folder: Path) -> list[Result]:
    study = PhysioNet(path=folder)
    with tempfile.TemporaryDirectory() as cache:
        study.load(cache)
        peer, cold, warm = best_times(
            lambda: _mne_loop(folder),
            lambda: _cold_load(study),
            lambda: study.load(cache),
            repeats=2,
        )
    return [
        Result(work, "a plain MNE loop", peer / ours, detail=f"{ours:.2f} s and {peer:.2f} s")
        for work, ours in (("preparing PhysioNet", cold), ("loading it from the cache", warm))
    ]


def run() -> list[Result]:
    results = _scaling()
    try:
        return results + _against_mne(real_data() / "physionet")
    except UnavailableError:
        return results
