"""The monitor's time for a stimulus, and its memory over an hour of replayed signal.

An hour of 19 channels at 250 Hz, with a stimulus every 6 s, is written to a FIF file and replayed
from the disk as fast as possible, in the 20 ms chunks of a live session. A stimulus's time runs
from asking for the chunk that completes its window until its row of the log is flushed to the
disk, so it covers the wavelets, G, the threshold and the log, but no decoder. The figure is the
95th percentile. Memory is the process's resident size at the end less that after ten minutes;
keeping the signal of those 50 minutes would take 114 MB.

The same is then timed over ten minutes with a saved ``lda`` decoder of 1 s trials, filtered at
1-40 Hz, until the row of the prediction is on the disk.
"""

import tempfile
import time
from pathlib import Path

import mne
import numpy as np
import psutil

from benchmarks.harness import Result
from bistable_dl.online import Entry, Monitor, MonitorSettings
from bistable_dl.online.decoding import LiveDecoder
from bistable_dl.online.log import Log
from bistable_dl.online.streams import Replay, follow
from bistable_dl.studies import Recordings
from bistable_dl.training import load_decoder, make_decoder, save_decoder

SFREQ, SECONDS, SETTLED, CHUNK = 250, 3600, 600, 5
EVENTS = ["left", "right"]
CHANNELS = ["O1", "O2", "P3", "P4", "Pz", *(f"E{number}" for number in range(14))]


def _study(folder: Path) -> Recordings:
    noise = 1e-5 * np.random.default_rng(0).standard_normal((len(CHANNELS), SECONDS * SFREQ))
    raw = mne.io.RawArray(noise, mne.create_info(CHANNELS, SFREQ, "eeg"))
    onsets = np.arange(3.0, SECONDS, 6)
    raw.set_annotations(mne.Annotations(onsets, 0, np.resize(EVENTS, len(onsets))))
    raw.save(folder / "hour_raw.fif")
    return Recordings(path=str(folder / "hour_raw.fif"), classes=EVENTS, band=(1, 40))


def _replay(
    study: Recordings, path: Path, seconds: int, decoder: LiveDecoder | None
) -> tuple[list[float], float]:
    """Return each stimulus's milliseconds, and the megabytes gained after ``SETTLED``."""
    process, times, settled = psutil.Process(), [], 0
    replay = Replay(study.sources()[0].read(study), speed=0, chunk=CHUNK)
    with Log(path, EVENTS) as log:
        start = time.perf_counter()

        def emit(entry: Entry) -> None:
            log.write(entry)
            if entry.kind == ("prediction" if decoder else "stimulus") and entry.status == "ok":
                times.append(1e3 * (time.perf_counter() - start))

        monitor = Monitor(emit, MonitorSettings(stimulus=EVENTS), decoder)
        for _ in follow(replay, monitor, emit, decoder):
            if not settled and replay.now() >= SETTLED:
                settled = process.memory_info().rss
            if replay.now() >= seconds:
                break
            start = time.perf_counter()
    assert len(times) == seconds // 6
    return times, (process.memory_info().rss - settled) / 1e6


def _latency(work: str, times: list[float], floor: float | None = None) -> Result:
    return Result(
        work=f"{work} (95th percentile)",
        peer="",
        value=float(np.percentile(times, 95)),
        unit="ms",
        floor=floor,
        goal=None if floor else 20,
        lower_is_better=True,
        detail=f"median {np.median(times):.1f} ms, slowest {max(times):.1f} ms of {len(times)}",
    )


def run() -> list[Result]:
    with tempfile.TemporaryDirectory() as name, mne.use_log_level("error"):
        folder = Path(name)
        study = _study(folder)
        alone, growth = _replay(study, folder / "g.csv", SECONDS, None)
        trials = study.load(folder / "cache")
        save_decoder(folder / "lda.bdl", make_decoder("lda").fit(trials), study, trials, {})
        decoder = LiveDecoder(load_decoder(folder / "lda.bdl"))
        decoded, _ = _replay(study, folder / "predictions.csv", SETTLED, decoder)
    return [
        _latency("Monitor, one stimulus", alone, floor=20),
        _latency("Monitor, one stimulus with a decoder", decoded),
        Result(
            work="Monitor, memory growth over an hour",
            peer="",
            value=growth,
            unit="MB",
            floor=2,
            lower_is_better=True,
            detail="resident size at 60 minutes less that at 10",
        ),
    ]
