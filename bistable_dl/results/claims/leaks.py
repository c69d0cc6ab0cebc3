"""Leaks that a trial table shows, and the marks that a run carries for them.

A leak voids a claim when it lets a decoder score without learning anything of the classes. It only
cautions when the test still holds, and the doubt is about what the classes' difference means.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any, NamedTuple, TypedDict
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._cache.csvfile import read_csv
from bistable_dl.errors import listing
from bistable_dl.results.claims.training_rows import trained_on
from bistable_dl.results.run import Run

Rows = NDArray[np.intp]

RECORDING = ["subject", "session", "run", "recording"]
"""The columns that together name a recording, also in a table that leaves some of them empty."""

MATERIAL = 0.05
"""The share of test trials from which a leak voids a claim. Fewer can add 2.5 points at most."""

SHARED_SAMPLES = 3.5
"""Trials overlap when they share more samples than this, which rounding of onsets cannot give."""


class Leak(TypedDict):
    """An item of ``leaks`` in ``run.json``."""

    kind: str
    message: str
    voids_claim: bool


class Sides(NamedTuple):
    """A fold's rows: those whose labels the decoder had, and those that are scored."""

    seen: Rows
    scored: Rows

    @classmethod
    def of(cls, table: pd.DataFrame, seen: Rows, test: Rows, tags: Mapping[str, Any]) -> Sides:
        """Under ``transfer``, the source's own test trials are in no score that is tested."""
        return cls(seen, test[(table["subject"].iloc[test] != tags.get("source")).to_numpy()])


def recording_codes(table: pd.DataFrame) -> Rows:
    """Return the number of each trial's recording, in order of appearance."""
    return table.groupby(RECORDING, sort=False).ngroup().to_numpy()


def recording_name(table: pd.DataFrame, row: int) -> str:
    trial = table.iloc[row]
    parts = [f"{name} {trial[name]}" for name in ("session", "run") if trial[name]]
    return str(trial["recording"] or ", ".join(parts) or "the trials")


def sharing(codes: Rows, folds: Sequence[Sides]) -> list[Rows]:
    """Return each fold's scored rows that have the code of a row that it saw."""
    return [scored[np.isin(codes[scored], codes[seen])] for seen, scored in folds]


def overlapping(starts: NDArray[np.float64], n_times: int, folds: Sequence[Sides]) -> list[Rows]:
    """Return each fold's scored rows that overlap one that it saw. A NaN start overlaps none."""
    found = []
    for seen, scored in folds:
        others = np.sort(starts[seen][np.isfinite(starts[seen])])
        others, scored = np.r_[-np.inf, others, np.inf], scored[np.isfinite(starts[scored])]
        after = np.searchsorted(others, starts[scored])
        nearest = np.minimum(others[after] - starts[scored], starts[scored] - others[after - 1])
        found.append(scored[nearest < n_times - SHARED_SAMPLES])
    return found


def on_one_clock(table: pd.DataFrame, starts: NDArray[np.float64], n_times: int) -> NDArray[Any]:
    """Lay the recordings end to end, given each trial's first sample in its own."""
    codes = recording_codes(table)
    starts = starts - pd.Series(starts).groupby(codes).transform("min").to_numpy()
    return np.asarray(starts + codes * (np.nanmax(starts, initial=0) + 2 * n_times))


def _counted(leaked: Sequence[Rows], folds: Sequence[Sides]) -> tuple[Rows, str, bool]:
    rows = np.unique(np.concatenate(leaked))
    scored = np.concatenate([fold.scored for fold in folds])
    material = sum(map(len, leaked)) >= MATERIAL * len(scored)
    return rows, f"{len(rows)} of {len(np.unique(scored))} test trials", material


_FEW = " They are too few to move the score much."


def overlap_leaks(
    table: pd.DataFrame, leaked: Sequence[Rows], folds: Sequence[Sides]
) -> list[Leak]:
    """Mark test trials that share samples with training trials."""
    rows, count, material = _counted(leaked, folds)
    if not len(rows):
        return []
    message = (
        f"{count} overlap in time with a training trial (such as trial "
        f"{table['trial'].iloc[rows[0]]}).{_FEW * (not material)} Shorten the window, test on "
        "other runs or subjects, or test on blocks with protocol.gap."
    )
    return [Leak(kind="overlap", message=message, voids_claim=material)]


def copied_trial_leaks(
    table: pd.DataFrame, leaked: Sequence[Rows], folds: Sequence[Sides], twins: Rows
) -> list[Leak]:
    """Mark test trials whose copy is trained on. Copies have the same number in ``twins``."""
    rows, count, material = _counted(leaked, folds)
    if not len(rows):
        return []
    pair = table.iloc[np.flatnonzero(twins == twins[rows[0]])[:2]]
    example = " and ".join(f"{t} of subject {s}" for t, s in pair[["trial", "subject"]].to_numpy())
    message = (
        f"{count} have a copy among the training trials (such as trials {example})."
        f"{_FEW * (not material)} Remove the copies."
    )
    return [Leak(kind="duplicate_trials", message=message, voids_claim=material)]


def copied_recording_leak(
    table: pd.DataFrame, first: int, second: int, evidence: str, across: bool
) -> Leak:
    """Mark the recordings of two rows as one. ``across``: a fold has it on both sides.

    Under two subjects it voids a claim wherever the folds fall, since the tests take subjects
    to be independent.
    """
    one, other = table["subject"].iloc[[first, second]]
    a, b = recording_name(table, first), recording_name(table, second)
    if one != other:
        message = (
            f"One recording stands under two subjects, {one} and {other}: {a} of {one} and "
            f"{b} of {other} {evidence}. Remove one of the two."
        )
    else:
        message = f"Subject {one} has one recording twice: {a} and {b} {evidence}. Remove one."
    return Leak(kind="duplicate_recording", message=message, voids_claim=across or one != other)


def _separated(counts: NDArray[np.int64], shared: float) -> list[tuple[int, int]]:
    """Return the pairs of classes that units tell apart, from counts ``(units, classes)``.

    ``shared`` is how much of the two classes' distributions over the units may coincide.
    """
    pairs = []
    for a, b in itertools.combinations(np.flatnonzero(counts.sum(axis=0) >= 2), 2):
        both = counts[:, [a, b]]
        sizes = both.sum(axis=1)
        # A unit of one trial has one class whatever the design.
        if 2 * sizes[sizes > 1].sum() > sizes.sum() and (
            (both / both.sum(axis=0)).min(axis=1).sum() <= shared
        ):
            pairs.append((int(a), int(b)))
    return pairs


def _surprise(counts: NDArray[np.int64]) -> float:
    """Return minus the log of the chance that shuffled labels are as well sorted into units."""
    from scipy.special import gammaln

    def log_orders(x: NDArray[np.int64]) -> float:
        return float(gammaln(x.sum(axis=-1) + 1).sum() - gammaln(x + 1).sum())

    units = np.count_nonzero(counts.sum(axis=1))
    return log_orders(counts.sum(axis=0)) - log_orders(counts) - units * float(np.log(2))


def _following(
    y: Rows, units: Rows, pools: Sequence[Rows], shared: float
) -> tuple[NDArray[np.bool_], tuple[int, int]]:
    """Mark the trials of classes that, within their pool, follow from the unit."""
    marked, example, surprise = np.zeros(len(y), dtype=bool), (0, 0), 0.0
    for rows in pools:
        own = np.unique(units[rows], return_inverse=True)[1]
        counts = np.zeros((own.max() + 1, y.max() + 1), dtype=np.int64)
        np.add.at(counts, (own, y[rows]), 1)
        if pairs := _separated(counts, shared):
            example = pairs[0]
            marked[rows[np.isin(y[rows], pairs)]] = True
            surprise += max(_surprise(counts[:, list(pair)]) for pair in pairs)
    # A few small recordings, among many, have one class by luck.
    return marked & (surprise > np.log(1000 * len(pools))) & (marked.mean() >= MATERIAL), example


def class_leaks(table: pd.DataFrame, folds: Sequence[Sides]) -> list[Leak]:
    """Mark classes that follow from the subject, the session, the run or the file."""
    y, classes = pd.factorize(table["label"])
    everyone = [np.arange(len(table))]
    subjects = list(table.groupby("subject").indices.values())
    leaks = []
    for depth, unit in enumerate(("subject", "session", "run", "file"), 1):
        units = table.groupby(RECORDING[:depth], sort=False).ngroup().to_numpy()
        # Subjects who merely favour one answer are no leak: balanced accuracy allows for them.
        pools, shared = (everyone, 0.02) if unit == "subject" else (subjects, 0.2)
        marked, pair = _following(y, units, pools, shared)
        if not marked.any():
            continue
        crossing = sharing(units, [Sides(seen, scored[marked[scored]]) for seen, scored in folds])
        voids = _counted(crossing, folds)[2]
        said = f"The class follows from the {unit}: {' and '.join(classes[list(pair)])} come from "
        said += f"different {unit}s"
        affected = table["subject"][marked].unique()
        if unit != "subject" and len(affected) < len(subjects):
            said += f" in the subjects {listing(affected, 6)}"
        if voids:
            said += (
                f". The same {unit}s are trained and tested on, so recognising the {unit} is "
                f"enough to score. Test on whole {unit}s that were not trained on, as "
                "protocol=leave_subject_out does."
            )
        else:
            causes = "age, site, equipment" if unit == "subject" else "their order, the electrodes"
            said += (
                f". The test holds, since whole {unit}s are held out, but whatever else differs "
                f"between them ({causes}) can pass for the class."
            )
        leaks.append(Leak(kind=f"class_by_{unit}", message=said, voids_claim=voids))
    # A class that follows from the session follows from its files too; say it once.
    return sorted(leaks, key=lambda leak: not leak["voids_claim"])[:1]


_DERIVED: WeakKeyDictionary[Run, list[Leak]] = WeakKeyDictionary()


def leaks_of(run: Run) -> list[Leak]:
    """Return a run's leaks. A folder that stores none gets those that its tables show."""
    if "leaks" in run.record:
        return list(run.record["leaks"])
    if run not in _DERIVED:
        _DERIVED[run] = _from_tables(run)
    return _DERIVED[run]


def _from_tables(run: Run) -> list[Leak]:
    record = run.record
    try:
        table = read_csv(run.path / "trials.csv", record["text_columns"])
        table[RECORDING] = table[RECORDING].fillna("")
        onsets = table["onset"].to_numpy(dtype=float)
    except (OSError, ValueError, KeyError):
        return []
    seen, ids = trained_on(run, table), pd.Index(table["trial"])
    folds = [Sides.of(table, seen[f.index], ids.get_indexer(f.trials), f.tags) for f in run.folds]
    if not folds:
        return []
    codes, leaks = recording_codes(table), []
    for first, second in _same_files(table, record["inputs"]):
        merged = np.where(codes == codes[second], codes[first], codes)
        apart = zip(sharing(merged, folds), sharing(codes, folds), strict=True)
        across = any(len(joined) > len(single) for joined, single in apart)
        leaks.append(copied_recording_leak(table, first, second, "are the same file", across))
    # Files of epochs often have made-up onsets, and there is no signal here to check them by.
    continuous = ~table["recording"].str.contains(r"epo\.fif|\.mat$").to_numpy()
    starts = on_one_clock(table, onsets * record["sfreq"], record["n_times"])
    spaced = pd.Series(starts).groupby(codes).transform(lambda x: x.sort_values().diff().median())
    starts = np.where(continuous & (spaced > 1.5), starts, np.nan)
    leaks += overlap_leaks(table, overlapping(starts, record["n_times"], folds), folds)
    return leaks + class_leaks(table, folds)


def _same_files(table: pd.DataFrame, inputs: Mapping[str, str]) -> Iterator[tuple[int, int]]:
    """Yield a row of each of two recordings whose files of samples have the same digest."""
    by_name = defaultdict(list)
    for name in inputs:
        by_name[PurePosixPath(name).stem].append(name)
    known: dict[str, int] = {}
    for row, recording in table["recording"].drop_duplicates().items():
        path = PurePosixPath(recording)
        stem = f"/{path.parent / path.stem}".replace("/./", "/")
        own = {
            PurePosixPath(name).suffix: inputs[name]
            for name in by_name[path.stem]
            if stem.endswith(other := f"/{PurePosixPath(name).with_suffix('')}")
            or other.endswith(stem)
        }
        # A header can be the same for two recordings, so the file beside it decides.
        kinds = [kind for kind in (".eeg", ".dat", ".fdt", ".meg4", path.suffix) if kind in own]
        if kinds and (first := known.setdefault(own[kinds[0]], int(row))) != row:
            yield first, int(row)
