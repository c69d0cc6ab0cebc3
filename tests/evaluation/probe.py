"""A cheap decoder that can be slow, fail or die on request, and keeps a diary of its fits."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import softmax

from bistable_dl.training.decoder import Decoder, FitContext, FittedDecoder


class FittedProbe(FittedDecoder):
    kind = "probe"

    def __init__(self, centres):
        super().__init__()
        self.centres = centres

    def predict_proba(self, trials):
        means = trials.data.mean(axis=2, dtype=float) * 1e5
        return softmax(-((means[:, None] - self.centres) ** 2).sum(axis=2), axis=1)

    def state(self):
        return {}, {"centres": self.centres}

    @classmethod
    def from_state(cls, values, arrays):
        return cls(arrays["centres"])


@dataclass(frozen=True, kw_only=True)
class Probe(Decoder):
    """Nearest class mean, with `noise` from the seed.

    In the folder `diary`, each fit appends to `fits` the subjects that it was given. A file
    `fail-X` or `die-X` there stops any fit that was not given subject X.
    """

    noise: float = 0.05
    seconds: float = 0.0
    validates: bool = False
    diary: str | None = None

    @property
    def needs_validation(self):
        return self.validates

    def identity(self):
        return {"noise": self.noise, "validates": self.validates}

    def fit(self, train, validation=None, context=None):
        seen = train.subjects + (validation.subjects if validation else [])
        if self.diary:
            with (Path(self.diary) / "fits").open("a") as file:
                file.write(f"{os.getpid()} {','.join(sorted(set(seen)))}\n")
            for order in Path(self.diary).glob("*-*"):
                action, subject = order.name.split("-")
                if subject not in seen and action == "die":
                    os.kill(os.getpid(), signal.SIGKILL)
                if subject not in seen:
                    raise ZeroDivisionError("planted fault")
        time.sleep(self.seconds)
        means = train.data.mean(axis=2, dtype=float) * 1e5
        centres = np.array([means[train.y == k].mean(axis=0) for k in range(len(train.classes))])
        rng = np.random.default_rng((context or FitContext()).seed)
        return FittedProbe(centres + self.noise * rng.standard_normal(centres.shape))


def fits(diary):
    """Return (process id, subjects given) for each fit begun."""
    file = Path(diary) / "fits"
    lines = [line.split() for line in file.read_text().splitlines()] if file.exists() else []
    return [(int(pid), set(subjects.split(","))) for pid, subjects in lines]
