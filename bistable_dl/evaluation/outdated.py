"""Setting aside results that were fitted on trials which their files do not give any more.

A folder's name follows from settings and files, so a correction to reading leaves it the same.
``run.json`` therefore holds ``READING``. A folder with an earlier one has its trials compared
with today's, once: it is then either marked as current, or moved below ``OUTDATED``.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.csvfile import read_csv
from bistable_dl._cache.hashing import plain
from bistable_dl.errors import InputError, listing
from bistable_dl.results.run import Run, open_run
from bistable_dl.results.store import Store
from bistable_dl.trials import Trials

READING = 2
"""Raise this with any change that can give other trials for the same files and settings."""
OUTDATED = "outdated"

_current: set[tuple[Path, int]] = set()


def review(
    folder: Path,
    data: Mapping[str, Any],
    inputs: Mapping[str, str],
    load: Callable[[], Trials],
    *,
    dry_run: bool = False,
) -> list[str]:
    """Check ``folder``, and its siblings of the same study, and return what is wrong with it.

    ``data`` are the study's keys and ``inputs`` its files' digests. ``load`` is called only if
    an earlier reading is found. Siblings count because subjects are part of a folder's name.
    """
    family = folder.name.rpartition("-")[0]
    earlier = [
        run
        for run in filter(None, map(_earlier, sorted(folder.parent.glob(f"{family}-*"))))
        if run.path == folder or _is_of_study(run, data, inputs)
    ]
    if not earlier:
        return []
    trials, found = load(), list[str]()
    for run in earlier:
        changes = differences(run, trials)
        found += changes if run.path == folder else []
        if not dry_run:
            _settle(run, changes, folder.name)
    return found


def notes(folder: Path) -> list[str]:
    """Say which results the run in ``folder`` replaces, and why."""
    found = []
    for file in sorted(folder.parent.glob(f"{OUTDATED}/*/outdated.json")):
        with suppress(OSError, ValueError, KeyError):
            about = json.loads(file.read_bytes())
            if folder.name in (about["found_by"], about["name"]):
                found.append(
                    "Earlier results came from trials that were misread "
                    f"({'; '.join(about['changes'])}), so this was fitted again. They are kept in "
                    f"{OUTDATED}/{file.parent.name}."
                )
    return found


def differences(run: Run, trials: Trials) -> list[str]:
    """Return how the trials that a run was fitted on differ from these."""
    record, changes = run.record, []
    if (then := record["ch_names"]) != trials.ch_names:
        odd = [name for name in then if name not in trials.ch_names]
        changes.append(f"{listing(odd, 5)} taken as signal" if odd else "other channels")
    sizes = {
        "trials": (record["n_trials"], len(trials)),
        "subjects": (len(record["subjects"]), len(trials.subjects)),
        "Hz": (record["sfreq"], trials.sfreq),
        "samples": (record["n_times"], trials.n_times),
        "s at the start": (record["tmin"], trials.tmin),
    }
    changes += [
        f"{old:g} {what} for {new:g}"
        for what, (old, new) in sizes.items()
        if not np.isclose(old, new, rtol=1e-9, atol=1e-9)
    ]
    if record["classes"] != list(trials.classes):
        changes.append("other classes")
    if changes:
        return changes
    try:
        stored = read_csv(run.path / "trials.csv", record["text_columns"])
    except (OSError, ValueError):
        return ["its trials.csv is unreadable, so they cannot be checked"]
    columns = [
        str(name)
        for name in stored.columns.intersection(trials.table.columns)
        if not _same(stored[name], trials.table[name], 0.25 / trials.sfreq * (name == "onset"))
    ]
    return [f"other values of {listing(columns)}"] if columns else []


def _same(stored: pd.Series, today: pd.Series, slack: float) -> bool:
    if len(stored) != len(today):
        return False
    if pd.api.types.is_numeric_dtype(stored):
        numbers = pd.to_numeric(today, errors="coerce").to_numpy(float)
        return bool(np.allclose(stored.to_numpy(float), numbers, 1e-9, slack, equal_nan=True))
    texts = [["" if pd.isna(cell) else str(cell) for cell in side] for side in (stored, today)]
    return texts[0] == texts[1]


def _earlier(folder: Path) -> Run | None:
    with suppress(OSError, InputError):
        stamp = (folder, (folder / "run.json").stat().st_mtime_ns)
        if stamp not in _current:
            if (run := open_run(folder)).record.get("reading", 1) < READING:
                return run
            _current.add(stamp)
    return None


def _is_of_study(run: Run, data: Mapping[str, Any], inputs: Mapping[str, str]) -> bool:
    def stated(keys: Mapping[str, Any]) -> dict[str, Any]:
        return {k: v for k, v in plain(keys).items() if v is not None and k != "path"}

    with suppress(InputError, KeyError):
        return bool(inputs) and (run.record["inputs"], stated(run.config["data"])) == (
            inputs,
            stated(data),
        )
    return False


def _settle(run: Run, changes: list[str], found_by: str) -> None:
    """Mark a run as current, or move it. Jobs that start together may all try."""
    if not changes:
        with suppress(OSError):
            Store(run.path).amend(reading=READING)
        return
    shelf = run.path.parent / OUTDATED
    try:
        with Store(shelf).locked("moving"):
            if _earlier(run.path) is None:
                return
            names = (run.path.name + f".{n}" * (n > 1) for n in itertools.count(1))
            target = next(shelf / name for name in names if not (shelf / name).exists())
            about = {"name": run.path.name, "found_by": found_by, "changes": changes}
            write_text(run.path / "outdated.json", json.dumps(about, indent=1) + "\n")
            run.path.rename(target)
    except OSError as error:
        raise InputError(
            f"{run.path} was fitted on trials that were misread ({'; '.join(changes)}), and cannot "
            f"be moved aside: {error.strerror or error}. Choose another out=."
        ) from error
