"""The monitor's time for a stimulus, and its memory over an hour of replayed signal.

An hour of 19 channels at 250 Hz, with a stimulus every 6 s, is written to a FIF file and replayed
from the disk as fast as possible, in the 20 ms chunks of a live session. A stimulus's time runs
from asking for the chunk that completes its window until its row of the log is flushed to the
disk, so it covers the wavelets, G, the threshold and the log, but no decoder. The figure is the
95th percentile. Memory is the process's resident size at the end less that after ten minutes;
keeping the signal of those 50 minutes would take 114 MB.
"""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import psutil

from benchmarks.harness import Result
from bistable_dl.io.recording import Recording
from bistable_dl.online import Entry, Monitor
from bistable_dl.online.log import Log
from bistable_dl.online.streams import Replay, follow

SFREQ, SECONDS, SETTLED, CHUNK = 250, 3600, 600, 5
CHANNELS = ["O1", "O2", "P3", "P4", "Pz", *(f"E{number}" for number in range(14))]


def _recording(folder: Path) -> Recording:
    noise = 1e-5 * np.random.default_rng(0).standard_normal((len(CHANNELS), SECONDS * SFREQ))
    info = mne.create_info(CHANNELS, SFREQ, "eeg")
    mne.io.RawArray(noise, info, verbose="error").save(folder / "hour_raw.fif", verbose="error")
    events = pd.DataFrame({"onset": np.arange(3.0, SECONDS, 6), "event": "stimulus"})
    return Recording(mne.io.read_raw_fif(folder / "hour_raw.fif", verbose="error"), events)


def run() -> list[Result]:
    process, times, settled = psutil.Process(), [], 0
    with tempfile.TemporaryDirectory() as folder, closing(Log(Path(folder, "log.csv"))) as log:
        replay = Replay(_recording(Path(folder)), speed=0, chunk=CHUNK)
        start = time.perf_counter()

        def emit(entry: Entry) -> None:
            log.write(entry)
            if entry.kind == "stimulus" and entry.status == "ok":
                times.append(1e3 * (time.perf_counter() - start))

        for _ in follow(replay, Monitor(emit), emit):
            if not settled and replay.now() >= SETTLED:
                settled = process.memory_info().rss
            start = time.perf_counter()
        growth = (process.memory_info().rss - settled) / 1e6
    assert len(times) == SECONDS // 6
    return [
        Result(
            work="Monitor, one stimulus (95th percentile)",
            peer="none",
            value=float(np.percentile(times, 95)),
            unit="ms",
            floor=20,
            lower_is_better=True,
            detail=f"median {np.median(times):.1f} ms, slowest {max(times):.1f} ms of {len(times)}",
        ),
        Result(
            work="Monitor, memory growth over an hour",
            peer="none",
            value=growth,
            unit="MB",
            floor=2,
            lower_is_better=True,
            detail="resident size at 60 minutes less that at 10",
        ),
    ]
