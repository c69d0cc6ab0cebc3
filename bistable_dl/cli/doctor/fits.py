"""Short fits on each device, which must give what the CPU gives."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bistable_dl.cli.doctor.machine import Findings
from bistable_dl.training.decoder import FitContext
from bistable_dl.training.presets import make_decoder
from bistable_dl.trials import Trials

# Without dropout, since each kind of device draws its own random numbers.
_FITS: dict[tuple[str, str], dict[str, Any]] = {
    ("eegnet_fast", "adamw"): {"dropout": 0.0, "optimizer__epochs": 15},
    ("rms_mlp", "lm"): {"hidden": [4], "optimizer__restarts": 2, "optimizer__max_iter": 10},
}
# Rounding differs, and a GPU's convolutions keep only 10 bits of each factor (TF32).
_TOLERANCE = 0.05
_LEAST_ACCURACY = 0.8


def _trials() -> tuple[Trials, Trials]:
    """Noise with a tall, brief peak on the channel of each trial's class."""
    rng = np.random.default_rng(0)
    y = np.arange(96) % 2
    data = rng.standard_normal((len(y), 4, 64))
    data[np.arange(len(y)), y, 28:36] += 12
    trials = Trials.from_arrays(
        1e-5 * data, np.array(["a", "b"])[y], sfreq=64.0, ch_names=["C3", "C4", "O1", "O2"]
    )
    return trials.select(slice(0, 64)), trials.select(slice(64, None))


def _predict(fit: tuple[str, str], kind: str, train: Trials, test: Trials) -> NDArray[np.float64]:
    decoder = make_decoder(*fit, **_FITS[fit], trainer__accelerator=kind)
    return decoder.fit(train, None, FitContext()).predict_proba(test)


def compare_devices() -> Findings:
    import torch

    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    train, test = _trials()
    for fit in _FITS:
        title = f"{fit[0]} with {fit[1]} on"
        reference = _predict(fit, "cpu", train, test)
        accuracy = np.mean(reference.argmax(axis=1) == test.y)
        text = f"{title} cpu: {100 * accuracy:.0f} % of a planted effect's trials right"
        yield "ok" if accuracy >= _LEAST_ACCURACY else "PROBLEM", text
        for kind in (kind for kind, there in present.items() if there):
            try:
                gap = np.abs(_predict(fit, kind, train, test) - reference).max()
            except Exception as error:
                yield "PROBLEM", f"{title} {kind}: {type(error).__name__}: {error}"
                continue
            text = f"{title} {kind}: probabilities differ from the CPU's by up to {gap:.2g}"
            yield "ok" if gap <= _TOLERANCE else "PROBLEM", text
