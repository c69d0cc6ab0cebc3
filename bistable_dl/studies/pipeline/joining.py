"""Joining recordings' trials into a study: common channels, selection, alignment and notes."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl._cache.arrays import Entry, check_disk, open_entry, write_blocks
from bistable_dl.errors import InputError, listing
from bistable_dl.io.events.names import meant, named
from bistable_dl.io.recording import Source
from bistable_dl.preprocessing.alignment import ALIGNMENT_NOTES, aligner, alignment_group
from bistable_dl.studies.pipeline import labels, trial_tables
from bistable_dl.studies.pipeline.interface import Preparable
from bistable_dl.studies.pipeline.limits import SMALLER, check_memory
from bistable_dl.studies.settings import as_list
from bistable_dl.trials import DROP_COLUMNS, natural_key

_DIRECT = " If the events in data.classes mark the trials themselves, set data.stimulus=null."
ICA_FITTED = "ICA was fitted on each recording's unlabelled signal, test recordings included."


@dataclass
class Part:
    """What joining needs of one prepared recording. Its signals and ``Info`` stay on disk."""

    member: str
    source: Source
    folder: Path
    table: trial_tables.Columns
    shape: tuple[int, int, int]
    ch_names: list[str]
    sfreq: float
    tmin: float
    notes: list[str]
    events: dict[str, int]
    study_notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, member: str, source: Source, entry: Entry) -> Part:
        meta, info = entry.meta, entry.meta["info"] or {"ch_names": [], "sfreq": 0}
        return cls(
            member=member,
            source=source,
            folder=entry.folder,
            shape=tuple(meta["shape"]),
            ch_names=info["ch_names"],
            sfreq=info["sfreq"],
            **{key: meta[key] for key in ("table", "tmin", "notes", "events")},
        )

    @property
    def name(self) -> str:
        return f"{self.member}/{self.source.name}" if self.member else self.source.name

    @property
    def n_bytes(self) -> int:
        return 4 * self.shape[0] * self.shape[1] * self.shape[2]


def check_alike(first: Part, other: Part) -> None:
    """Refuse recordings whose trials differ in rate or window."""
    if not np.isclose(first.sfreq, other.sfreq, rtol=1e-6, atol=0):
        raise InputError(
            f"{first.name} is sampled at {first.sfreq:g} Hz and {other.name} at {other.sfreq:g} "
            f"Hz. Give them one rate with data.resample={min(first.sfreq, other.sfreq):g}."
        )
    if first.shape[2] != other.shape[2] or abs(first.tmin - other.tmin) > 0.5 / first.sfreq:
        a, b = (f"{p.tmin:g} to {p.tmin + p.shape[2] / p.sfreq:g} s" for p in (first, other))
        raise InputError(
            f"Trials run from {a} in {first.name} and from {b} in {other.name}. Give them one "
            "window with data.tmin and data.tmax."
        )


def common_channels(parts: Sequence[Part]) -> tuple[list[str], str]:
    """Return the channels that every recording with trials has, and a note on the others."""
    used = [part for part in parts if part.n_bytes]
    common = list(used[0].ch_names) if used else []
    for part in used:
        if not (shared := [name for name in common if name in part.ch_names]):
            raise InputError(
                f"{part.name} has none of the channels that the recordings before it share: it "
                f"has {listing(part.ch_names, 8)}, and they have {listing(common, 8)}. Leave it "
                "out with data.subjects or data.path."
            )
        common = shared
    lost = [n for n in dict.fromkeys(n for p in used for n in p.ch_names) if n not in common]
    lacking = [part.name for part in used if not set(lost) <= set(part.ch_names)]
    return common, (
        f"Kept the {len(common)} channels that all recordings have. Left out {listing(lost)}, "
        f"missing in {listing(lacking, 3)}; data.subjects can leave recordings out instead."
    )


def join(study: Preparable, parts: Sequence[Part], path: Path) -> dict[str, Any]:
    """Write the kept trials of all parts to ``path``, and return what describes them."""
    members, notes = study.members(), _notes(parts)
    by_member = {}
    for name, member in members.items():
        table = _member_table(member, [part for part in parts if part.member == name], notes)
        if name:
            own = ["trial", "group", "recording", *(["span"] if member.step else [])]
            own += [] if getattr(study, "same_subjects", False) else ["subject"]
            table = table.assign(condition=name, **{c: f"{name}/" + table[c] for c in own})
        by_member[name] = table
    table = trial_tables.from_columns(
        [trial_tables.to_columns(table) for table in by_member.values()]
    )
    kept = (table["reason"] == "").to_numpy()
    classes = study.class_names() or sorted(set(table["label"][kept]) - {""}, key=natural_key)
    if set(table["label"]) - {"", *classes} and len(members) > 1:
        found = "; ".join(f"{k} has {listing(t['label'].unique())}" for k, t in by_member.items())
        raise InputError(f"The studies' classes must have the same names, but {found}.")
    if study.needs_labels:
        notes += _subject_notes(table, classes)
    notes += [ICA_FITTED] * any(member.ica for member in members.values())
    notes += dict.fromkeys(ALIGNMENT_NOTES[m.align] for m in members.values() if m.align)

    selections, start = [], 0
    for part in parts:
        # A part's array holds the trials that it kept; data.where may have dropped more since.
        was_kept = np.array([reason == "" for reason in part.table["reason"]], dtype=bool)
        rows = np.flatnonzero(kept[start : start + len(was_kept)][was_kept])
        selections += [(part, rows)] if len(rows) else []
        start += len(was_kept)
    first = selections[0][0]
    shape = (int(kept.sum()), *first.shape[1:])
    n_bytes = 4.0 * shape[0] * shape[1] * shape[2]
    check_memory(n_bytes, f"Holding {shape[0]:,} trials")
    check_disk(path.parent, n_bytes, f"{shape[0]:,} trials", f", {SMALLER}")
    write_blocks(path, shape, _blocks(selections, members, first.ch_names))

    dropped = table.loc[~kept, list(DROP_COLUMNS)]
    table = table[kept].drop(columns="reason")
    unused = [c for c in table if table[c].isna().all() and c not in ("onset", "reaction_time")]
    if "duration" in table and not table["duration"].fillna(0).any():
        unused.append("duration")
    return {
        "table": trial_tables.to_columns(table.drop(columns=unused)),
        "dropped": trial_tables.to_columns(dropped),
        "info": _info(first),
        "classes": classes,
        "tmin": first.tmin,
        "notes": notes,
    }


def _info(part: Part) -> dict[str, Any]:
    if (entry := open_entry(part.folder)) is None:
        raise InputError(f"The cache entry {part.folder} was removed while in use. Run this again.")
    return entry.meta["info"]


def _blocks(
    selections: Sequence[tuple[Part, NDArray[np.intp]]],
    members: Mapping[str, Preparable],
    ch_names: Sequence[str],
) -> Iterator[NDArray[np.float32]]:
    def read(part: Part, rows: NDArray[np.intp]) -> NDArray[np.float32]:
        data = Entry(part.folder, None).array()
        data = data if len(rows) == len(data) else data[rows]
        order = [part.ch_names.index(name) for name in ch_names]
        return data if part.ch_names == list(ch_names) else data[:, order]

    def group(part: Part) -> tuple[str, str, str]:
        kind, source = members[part.member].align, part.source
        return part.member, *alignment_group(kind, source.subject, source.session)

    groups, aligners = defaultdict(list), {}
    for part, rows in selections:
        groups[group(part)].append((part, rows))
    for part, rows in selections:
        kind, key = members[part.member].align, group(part)
        if kind and key not in aligners:
            aligners[key] = aligner(kind, (trial for own in groups[key] for trial in read(*own)))
        yield aligners[key](read(part, rows)) if kind else read(part, rows)


def _member_table(study: Preparable, parts: Sequence[Part], notes: list[str]) -> pd.DataFrame:
    table = trial_tables.from_columns([part.table for part in parts])
    events = sum((Counter(part.events) for part in parts), Counter[str]())
    found = listing((f"{name} ({count})" for name, count in events.most_common()), 30)
    # Reading may have passed over the place where the missing events are.
    hints = (note for part in parts for note in part.notes if "data.event" in note)
    found += "".join(f". {hint[:-1]}" for hint in list(dict.fromkeys(hints))[:2])
    classes = study.class_events() or {}
    if table.empty:
        key = "data.stimulus" if study.stimulus else "data.classes"
        wanted = as_list(study.stimulus) or [e for names in classes.values() for e in names]
        key = key if study.classes_are_events else study.events_key
        raise InputError(
            f"No trial was found for the events {listing(wanted)} ({key}). The recordings' events "
            f"are: {found}." + _DIRECT * (key == "data.stimulus")
        )
    for name, wanted in classes.items() if not study.answer_column else ():
        absent = [event for event in wanted if not named(events, [event]).any()]
        if absent == wanted and study.needs_labels:
            raise InputError(
                f"No recording has the event {listing(wanted)}, which data.classes gives for "
                f"{name}. The recordings' events are: {found}."
            )
        if absent:
            notes.append(f"No recording has the event {listing(absent)}, given for {name}.")
    if not (study.stimulus or study.answer_column) and "event" in table:
        table = _without_namesakes(table, parts, [e for own in classes.values() for e in own])
    kept = table["reason"] == ""
    if not kept.any():
        answers = ""
        if study.answer_column:
            column = labels.answer_column(table, study.answer_column)
            answers = f" The answers are: {listing(table[column].dropna().unique())}."
        raise InputError(f"No trial is left: {trial_tables.reasons_text(table)}.{answers}")
    for name in (study.class_names() or []) if study.needs_labels else ():
        if not (kept & (table["label"] == name)).any():
            why = (
                trial_tables.reasons_text(table[table["label"].isin([name, ""])])
                or "none was found"
            )
            raise InputError(f"No trial of the class {name} is left: {why}.")
    if empty := [part.name for part in parts if not part.table["trial"]]:
        notes.append(f"No event of interest in {listing(empty, 5)}.")
    if absent := sorted({p.source.subject for p in parts} - {*table["subject"]}, key=natural_key):
        notes.append(f"Subjects without trials: {listing(absent)}.")
    table = trial_tables.with_condition(table, study.condition, study.default_conditions)
    return trial_tables.apply_where(table, study.where or {})


def _without_namesakes(table: pd.DataFrame, parts: Sequence[Part], wanted: Any) -> pd.DataFrame:
    """Where ``left`` and ``response/left`` occur together, the second is never what is meant.

    A recording that happens to lack the first cannot know that by itself.
    """
    others: set[str] = set()
    for events in {frozenset(part.events) for part in parts}:
        chosen = {event for name in wanted for event in meant(events, name)}
        others |= {e for e in events - chosen if any(meant([e], name) for name in wanted)}
    wrong = table["event"].isin(others) & (table["reason"] == "")
    return table.assign(reason=table["reason"].mask(wrong, "only part of the name matches"))


def _notes(parts: Sequence[Part]) -> list[str]:
    """Say each note once, with the recordings it is about."""
    about = defaultdict(list)
    for part in parts:
        for note in dict.fromkeys(part.notes):
            about[note].append(part.name)
    notes = list(dict.fromkeys(note for part in parts for note in part.study_notes))
    for note, names in about.items():
        everywhere = len(names) == len(parts) > 1
        notes.append(f"{'Every recording' if everywhere else listing(names, 3)}: {note}")
    return notes


def _subject_notes(table: pd.DataFrame, classes: Sequence[str]) -> list[str]:
    kept = table[table["reason"] == ""]
    seen = kept[kept["label"] != ""].groupby("subject", sort=False)["label"].nunique()
    lost = table["subject"][table["reason"] != trial_tables.EXCLUDED].drop_duplicates()
    notes = {
        "Subjects whose trials were all dropped": lost[~lost.isin(kept["subject"])].tolist(),
        "Subjects who lack a class": seen.index[seen < len(classes)].tolist(),
    }
    return [f"{what}: {listing(subjects)}." for what, subjects in notes.items() if subjects]
