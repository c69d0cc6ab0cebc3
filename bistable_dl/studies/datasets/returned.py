"""Recordings from what a user's function returns: trials, MNE objects or braindecode's."""

from __future__ import annotations

import dataclasses
import hashlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np
import pandas as pd

from bistable_dl.errors import InputError, listing
from bistable_dl.io.recording import ReadOptions, Recording, Source
from bistable_dl.studies.pipeline.labels import UNNAMED
from bistable_dl.trials import Trials, natural_key

GROUP = "returned_group"
"""Carries ``Trials.table["group"]`` past the pipeline, which sets a log's own aside."""
_LEVELS = ("subject", "session", "run")
_CHUNK = 2**16


@dataclass(frozen=True, kw_only=True)
class Returned(Source):
    """A recording in memory: all of a ``Raw``, or some ``rows`` of epochs or trials."""

    held: Any = dataclasses.field(compare=False, repr=False)
    rows: Any = dataclasses.field(default=None, compare=False, repr=False)

    def _signals(self) -> Any:
        if not isinstance(self.held, Trials):
            return self.held if self.rows is None else self.held[self.rows]
        part = self.held.select(self.rows)
        labels = part.table["label"].replace("", UNNAMED)
        codes, names = pd.factorize(labels)
        return mne.EpochsArray(
            part.data,
            part.info,
            np.c_[np.arange(len(part)), np.zeros(len(part), int), codes + 1],
            part.tmin,
            {name: code for code, name in enumerate(names, 1)},
            verbose="error",
        )

    def _columns(self) -> pd.DataFrame:
        table = self.held.table.iloc[self.rows].reset_index(drop=True)
        unused = ["condition"] if (table["condition"] == "").all() else []
        table = table.drop(columns=[*_LEVELS, "trial", "recording", "label", *unused])
        return table.rename(columns={"group": GROUP})

    def read(self, options: ReadOptions) -> Recording:
        from bistable_dl.io import recording_from_mne

        # Whoever wrote the function chose its units, so odd amplitudes are noted and not refused.
        stated = options if options.unit else dataclasses.replace(options, unit="V")
        recording = recording_from_mne(self._signals(), stated)
        if options.unit is None:
            recording.notes = [x.replace("With data.unit=V, ", "") for x in recording.notes]
        if isinstance(self.held, Trials):
            columns = self._columns()
            events = recording.events.drop(columns=[*columns], errors="ignore")
            recording.events = columns.join(events.reset_index(drop=True))
        else:
            recording.events = recording.events.drop(columns=[*_LEVELS], errors="ignore")
        return recording

    @cached_property
    def _digest(self) -> str:
        signals, content = self._signals(), hashlib.sha256()
        about = [signals.ch_names, signals.get_channel_types(), signals.info["bads"]]
        about += [signals.info["sfreq"], [ch["loc"].tolist() for ch in signals.info["chs"]]]
        if isinstance(signals, mne.io.BaseRaw):
            marks = signals.annotations
            about += [x.tolist() for x in (marks.onset - signals.first_time, marks.duration)]
            about += [list(map(str, marks.description))]
            for start in range(0, signals.n_times, _CHUNK):
                content.update(signals.get_data(start=start, stop=start + _CHUNK).tobytes())
        else:
            table = self._columns() if isinstance(self.held, Trials) else signals.metadata
            about += [float(signals.tmin), signals.event_id, signals.events.tolist()]
            about += [None if table is None else table.to_csv(index=False)]
            content.update(signals.get_data(verbose="error").tobytes())
        content.update(repr(about).encode())
        return content.hexdigest()

    def identity(self) -> dict[str, Any]:
        return {"content": self._digest}

    def event_names(self) -> list[str]:
        if isinstance(self.held, Trials):
            return list(self.held.classes)
        if isinstance(self.held, mne.BaseEpochs):
            present = set(self.held.events[:, 2])
            return [name for name, code in self.held.event_id.items() if code in present]
        names = sorted(set(map(str, self.held.annotations.description)), key=natural_key)
        return [
            name for name in names if not re.match(r"bad[_ ]|edge\b|boundary$", name, re.IGNORECASE)
        ]


def recordings_in(value: Any) -> list[Returned]:
    """Return the recordings in a function's result, each with a name of its own."""
    found: dict[str, Returned] = {}
    for source in _walk(value, {}):
        name, copy = source.name, 1
        while name in found:
            name = f"{source.name}_{(copy := copy + 1)}"
        found[name] = dataclasses.replace(source, name=name)
    if not found:
        raise InputError("It returned no recordings.")
    return list(found.values())


def _source(ids: Mapping[str, Any], held: Any, rows: Any = None) -> Returned:
    if "subject" not in ids:
        raise InputError(
            f"Its {type(held).__name__} does not say whose it is. Return a mapping from subject "
            "to Epochs or Raw, or give epochs.metadata a column called subject."
        )
    subject, session, run = (str(ids.get(level, "")) for level in _LEVELS)
    words = zip(("sub-", "ses-", "run-"), (subject.removeprefix("sub-"), session, run), strict=True)
    name = "_".join(prefix + text for prefix, text in words if text)
    return Returned(name=name, subject=subject, session=session, run=run, held=held, rows=rows)


def _walk(value: Any, ids: dict[str, Any]) -> Iterator[Returned]:
    if isinstance(value, mne.io.BaseRaw):
        yield _source(ids, value)
    elif isinstance(value, mne.BaseEpochs):
        value.drop_bad(verbose="error")
        table = pd.DataFrame(index=range(len(value))) if value.metadata is None else value.metadata
        yield from _split(value, table, ids)
    elif isinstance(value, Trials):
        yield from _split(value, value.table, ids)
    elif isinstance(value, Mapping) and (open_ := [x for x in _LEVELS if x not in ids]):
        for key, inner in value.items():
            yield from _walk(inner, ids | {open_[0]: key})
    elif isinstance(value, list) and all(hasattr(inner, "info") for inner in value):
        for number, inner in enumerate(value, 1):
            yield from _walk(inner, {"run": number} | ids if "subject" in ids else ids)
    elif hasattr(value, "datasets") and hasattr(value, "description"):
        for dataset in value.datasets:
            yield from _from_braindecode(dataset, ids)
    else:
        raise InputError(
            f"It returned a {type(value).__name__}. Return Trials (see Trials.from_arrays), "
            "mne.Epochs with a subject column, a braindecode data set, or a mapping from subject "
            "to Epochs or Raw."
        )


def _split(held: Any, table: pd.DataFrame, ids: dict[str, Any]) -> Iterator[Returned]:
    """Yield a recording for each subject, session and run of a table."""
    table = table.reset_index(drop=True)
    names = [name for name in (*_LEVELS, "recording") if name in table and name not in ids]
    if "subject" in names and table["subject"].isna().any():
        raise InputError("The column subject has empty cells.")
    if not names:
        yield _source(ids, held, np.arange(len(table)))
        return
    parts = table[names].astype(object).fillna("").astype(str).groupby(names, sort=False)
    if isinstance(held, Trials):
        spread = parts.ngroup().groupby(table["group"]).nunique()
        if len(spread := spread[spread > 1]):
            raise InputError(f"The groups {listing(spread.index, 5)} span several recordings.")
    for key, part in parts:
        yield _source(dict(zip(names, key, strict=True)) | ids, held, part.index.to_numpy())


def _from_braindecode(dataset: Any, ids: dict[str, Any]) -> Iterator[Returned]:
    about = {} if dataset.description is None else dict(dataset.description)
    ids = {level: about[level] for level in _LEVELS if level in about} | ids
    if "subject" not in ids:
        raise InputError("The description of its braindecode data set has no subject.")
    if hasattr(dataset, "windows"):
        windows, table = dataset.windows, dataset.windows.metadata
        info, data = windows.info, windows.get_data(verbose="error")
    elif hasattr(dataset, "metadata"):
        info, table = dataset.raw.info, dataset.metadata
        spans = table[["i_start_in_trial", "i_stop_in_trial"]].to_numpy()
        data = np.array([dataset.raw.get_data(start=start, stop=stop) for start, stop in spans])
    else:
        yield _source(ids, dataset.raw)
        return
    settings = dict(getattr(dataset, "window_kwargs", None) or ())
    mapping: Any = next((x["mapping"] for x in settings.values() if x.get("mapping")), {})
    names: dict[Any, str] = {}
    for name, code in sorted(mapping.items(), key=lambda pair: pair[1]):
        names[code] = f"{names[code]}+{name}" if code in names else str(name)
    own = pd.DataFrame(
        {
            "label": [names.get(target, str(target)) for target in table["target"]],
            "onset": table["i_start_in_trial"].to_numpy() / info["sfreq"],
            # The windows of one trial may overlap, so they stay in one fold.
            "group": np.cumsum(table["i_window_in_trial"].to_numpy() == 0),
        }
    )
    order = [name for name in names.values() if name in set(own["label"])]
    classes = order if len(order) == own["label"].nunique() else None
    yield _source(ids, Trials(data, own, info, classes), np.arange(len(own)))
