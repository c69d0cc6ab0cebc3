"""Short digests by which a saved network is known to have seen a subject, and which name nobody.

A subject is known by each recording's content, by their id within a folder or a public data set,
and by a few samples of their trials.
"""

import hashlib
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bistable_dl._cache.fingerprint import file_digest
from bistable_dl._cache.hashing import digest
from bistable_dl.errors import InputError
from bistable_dl.training.decoder import FittedDecoder
from bistable_dl.training.export.container import read_file
from bistable_dl.trials import Trials

_LENGTH = 16
_TRIALS_KEPT = 16
_TRIALS_AT_ONCE = 64


def _trial_marks(trials: Trials) -> dict[str, set[str]]:
    marks: dict[str, set[str]] = defaultdict(set)
    middle = slice(trials.n_times // 2, trials.n_times // 2 + 8)
    for start in range(0, len(trials), _TRIALS_AT_ONCE):
        part = trials.select(slice(start, start + _TRIALS_AT_ONCE))
        for subject, samples in zip(part.table["subject"], part.data[:, :, middle], strict=True):
            # Flat or coarse samples could be anybody's.
            if len(np.unique(samples)) >= 8:
                marks[subject].add(hashlib.sha256(samples.tobytes()).hexdigest()[:_LENGTH])
    return marks


def _recording_marks(study: Any, trials: Trials, cache: Path | None) -> dict[str, set[str]]:
    marks: dict[str, set[str]] = defaultdict(set)
    subjects = trials.table.groupby("recording")["subject"].unique()
    for name, member in study.members().items():
        for source in member.sources(cache):
            own = subjects.get(f"{name}/{source.name}" if name else source.name, ())
            files = source.files(member)
            for subject in own:
                person = subject.removeprefix(f"{name}/")
                found: list[Any] = []
                if member.kind in ("physionet", "moabb"):
                    found.append([member.kind, getattr(member, "name", ""), person])
                if files:
                    # Only the signals count: logs and sidecars can be the same for everybody.
                    file = max(files, key=lambda path: (path.is_dir(), path.stat().st_size))
                    found.append([str(file.resolve().parent), person])
                    # A file of a whole study is the same for everybody too.
                    shared = len(own) > 1 or source.subject != person or source.identity()
                    found.append([file_digest(file, cache), person if shared else ""])
                elif identity := source.identity():
                    found.append([member.kind, identity, person])
                marks[subject] |= {digest(each)[:_LENGTH] for each in found}
    return marks


def subject_marks(study: Any, trials: Trials, cache: Path | None = None) -> dict[str, set[str]]:
    """Return all the marks of each subject of ``trials``, which came from ``study`` or none."""
    marks = _trial_marks(trials)
    for subject, own in _recording_marks(study, trials, cache).items() if study else ():
        marks[subject] |= own
    return marks


def seen_marks(fitted: FittedDecoder, study: Any, trials: Trials) -> list[str]:
    """Return the marks to save with a decoder: of ``trials``, and of what its weights had seen."""
    marks = {mark for own in _trial_marks(trials).values() for mark in sorted(own)[:_TRIALS_KEPT]}
    if study is not None:
        marks.update(*_recording_marks(study, trials, None).values())
    if start := fitted.details.get("weights"):
        with suppress(InputError):  # only a saved decoder says what it has seen
            marks.update(read_file(Path(start["file"]).expanduser())[0].get("seen", ()))
    return sorted(marks)
