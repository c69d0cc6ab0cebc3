"""What ten times the study adds to a network's private memory, and to the time of a trial.

``eegnet_fast`` gets a third of its preset's epochs, and a small ``rms_mlp`` a tenth of its preset's
steps. Reading and scaling count too. Levenberg-Marquardt first writes a large study's scaled copy
to a file, so a fit of two steps is timed as well: there that write is most of the work.
"""

import json
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import Result, UnavailableError, threads_environment
from bistable_dl import Trials
from bistable_dl._cache.arrays import default_cache
from bistable_dl.training import make_decoder

SHAPE = (64, 480)
MEGABYTES = (200, 2000)
_LM = {"hidden": 2, "optimizer__restarts": 1, "optimizer__error_goal": 0}
FITS = {
    "10 epochs of eegnet_fast": ("eegnet_fast", {"optimizer__epochs": 10}),
    "50 steps of rms_mlp": ("rms_mlp", _LM | {"optimizer__max_iter": 50}),
    "2 steps of rms_mlp": ("rms_mlp", _LM | {"optimizer__max_iter": 2}),
}
_STATUS = Path("/proc/self/status")


def _private_megabytes() -> float:
    """Memory that no file backs. The mapped cache is shared, and the kernel can drop it."""
    (line,) = (row for row in _STATUS.read_text().splitlines() if row.startswith("RssAnon"))
    return int(line.split()[1]) * 1024 / 1e6


def _write(path: Path, megabytes: int) -> None:
    block = np.random.default_rng(0).standard_normal((100, *SHAPE), dtype=np.float32) * 1e-5
    with path.open("wb") as file:
        for _ in range(round(megabytes * 1e6 / block.nbytes)):
            file.write(block.data)


def _measure(path: str, fit: str) -> dict[str, float]:
    """Fit on nine tenths of a mapped study and predict the rest, as a fold does."""
    data = np.memmap(path, np.float32, "r").reshape(-1, *SHAPE)
    trials = Trials.from_arrays(data, np.arange(len(data)) % 2, sfreq=160)
    is_test = np.arange(len(trials)) % 20 < 2
    model, keys = FITS[fit]
    decoder = make_decoder(model, trainer__accelerator="cpu", **keys)
    decoder.fit(trials.select(slice(8)))  # imports and compiles
    peak, done = [_private_megabytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            peak[0] = max(peak[0], _private_megabytes())

    threading.Thread(target=watch, daemon=True).start()
    start = time.process_time()
    decoder.fit(trials.select(~is_test)).predict_proba(trials.select(is_test))
    done.set()
    return {"megabytes": peak[0], "seconds": (time.process_time() - start) / len(trials)}


def _in_a_fresh_process(path: Path, fit: str) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.memory", str(path), fit]
    output = subprocess.check_output(command, env=threads_environment(1), text=True)
    figures: dict[str, float] = json.loads(output)
    return figures


def run() -> list[Result]:
    if not _STATUS.is_file():
        raise UnavailableError("private memory is read from Linux's /proc")
    results = []
    default_cache().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=default_cache()) as folder:
        paths = [Path(folder, f"{size}.f32") for size in MEGABYTES]
        for path, size in zip(paths, MEGABYTES, strict=True):
            _write(path, size)
        for fit in FITS:
            small, large = (_in_a_fresh_process(path, fit) for path in paths)
            results.append(
                Result(
                    f"private memory that 2 GB of trials add to {fit}",
                    "0.2 GB",
                    large["megabytes"] - small["megabytes"],
                    unit="MB",
                    floor=500,
                    lower_is_better=True,
                    detail=f"{large['megabytes']:.0f} MB and {small['megabytes']:.0f} MB at most",
                )
            )
            results.append(
                Result(
                    f"CPU time that 2 GB of trials add to each trial in {fit}",
                    "0.2 GB",
                    100 * (large["seconds"] / small["seconds"] - 1),
                    unit="%",
                    floor=20,
                    lower_is_better=True,
                    detail=f"{1e3 * large['seconds']:.2f} ms and {1e3 * small['seconds']:.2f} ms",
                )
            )
    return results


if __name__ == "__main__":
    print(json.dumps(_measure(*sys.argv[1:])))
