"""From a file, or from MNE's objects, to a ``Recording``."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne

from bistable_dl.errors import InputError
from bistable_dl.io import bids, calibration, channel_types
from bistable_dl.io.clocks import Start
from bistable_dl.io.events import event_files
from bistable_dl.io.events.gather import EventFiles, gather_events, own_events, with_path_label
from bistable_dl.io.events.log_files import find_log
from bistable_dl.io.formats import edf, format_of
from bistable_dl.io.identifiers import bare_stem, first_group, stem_of
from bistable_dl.io.opened import MOST_SAMPLES_PER_BYTE, Opened, Signals, extent, false_claim
from bistable_dl.io.recording import ReadOptions, Recording, Source, several


@dataclass(frozen=True, kw_only=True)
class FileSource(Source):
    """A recording on disk, below the study's folder ``root``.

    ``part`` tells the recordings of one file apart, and ``alone`` says that its folder holds no
    other recording.
    """

    path: Path
    root: Path
    part: int | None = None
    alone: bool = True

    def files(self, options: ReadOptions) -> tuple[Path, ...]:
        with _naming(self.path):
            tables = self._event_files(options)
            files = [
                *format_of(self.path, options).files(self.path),
                *bids.sidecars(self.path).values(),
            ]
        events = [tables.events_tsv, tables.log, tables.events_file]
        return tuple(dict.fromkeys(filter(None, [*files, *events])))

    def label_in_path(self, options: ReadOptions) -> str | None:
        if options.label_pattern is None:
            return None
        return first_group(str(options.label_pattern), self.path, self.root)

    def identity(self) -> dict[str, Any]:
        return {} if self.part is None else {"part": self.part}

    def read(self, options: ReadOptions) -> Recording:
        label = self.label_in_path(options)
        if options.label_pattern is not None and label is None:
            raise InputError(
                f"data.label_pattern={options.label_pattern!r} finds no label in {self.name}. Its "
                "first group must match in every recording's path; data.exclude leaves files out."
            )
        with _naming(self.path):
            form = format_of(self.path, options)
            opened = form.open(self.path, options, self.part)
            _check_size(opened.signals, form.files(self.path))
            bids.apply_sidecars(opened, self.path, options)
            recording = _finish(opened, options, self._event_files(options), self.path)
        for name, value in bids.entities(self.path).items():
            if name not in recording.events:
                recording.events[name] = value
        if label is not None:
            recording.events = with_path_label(recording, label)
        return recording

    def _event_files(self, options: ReadOptions) -> EventFiles:
        stems = (stem_of(self.path), bare_stem(self.path))
        beside = (self.path.with_name(f"{stem}_events.tsv") for stem in stems)
        events = bids.sidecars(self.path).get("events") or next(filter(Path.is_file, beside), None)
        saved = event_files.beside(self.path)
        # Such a file is usually a copy of the triggers, and then no input of the study.
        used = "events_file" in several(options.events_from) or (
            saved
            and not (options.events_from or events or options.log)
            and not event_files.has_own_events(self.path)
        )
        files = EventFiles(self, events, None, *((saved, None) if used else (None, saved)))
        if options.log is None:
            return files
        log = find_log(str(options.log), self.path, self.root, self, self.alone)
        if event_files.is_event_file(log):
            return replace(files, events_file=log, unused=None)
        return replace(files, events_tsv=None if log == events else events, log=log)


def recording_from_mne(signals: Signals, options: ReadOptions | None = None) -> Recording:
    """Give an MNE object standard channel names and types, and gather its events.

    Parameters
    ----------
    signals
        ``Raw`` or ``Epochs``. It is copied, and left as it is.
    options
        Corrections, and where events come from.

    Returns
    -------
    Recording
    """
    if not isinstance(signals, Signals):
        raise InputError(f"Expected MNE's Raw or Epochs, not {type(signals).__name__}.")
    with mne.use_log_level("error"):
        copy = signals.copy()
        opened = Opened(copy.drop_bad() if isinstance(copy, mne.BaseEpochs) else copy)
        opened.typed = set(range(len(copy.ch_names)))
        return _finish(opened, options or ReadOptions(), EventFiles(), "The recording")


def _finish(opened: Opened, options: ReadOptions, files: EventFiles, label: Any) -> Recording:
    if not extent(opened.signals):
        raise InputError("It holds no samples.")
    if opened.events is None:
        opened.events = own_events(opened.signals)
    if opened.start is None and (date := opened.signals.info["meas_date"]):
        opened.start = Start(date.timestamp() + getattr(opened.signals, "first_time", 0.0))
    if files.events_file and isinstance(raw := opened.signals, mne.io.BaseRaw):
        sfreq = options.sfreq or raw.info["sfreq"]
        opened.saved_events = event_files.read_events(files.events_file, raw, sfreq)
    if files.log and files.log.suffix.lower() in (".edf", ".bdf"):
        opened.logged = edf.read_annotations(files.log, options, opened.start)
    calibration.set_names(opened, options)
    channel_types.set_types(opened, options)
    calibration.set_helmet(opened, options)
    calibration.set_rate(opened, options, label)
    calibration.set_units(opened, options, label)
    events = gather_events(opened, options, files)
    channel_types.screen(opened, options, events)
    calibration.check_amplitudes(opened, options)
    return Recording(opened.signals, events, list(dict.fromkeys(opened.notes)))


def _check_size(signals: Signals, files: list[Path]) -> None:
    inside = [file for path in files for file in (path.rglob("*") if path.is_dir() else [path])]
    held = sum(file.stat().st_size for file in inside)
    count = len(signals.ch_names) * extent(signals)
    if count > MOST_SAMPLES_PER_BYTE * held:
        claim = f"{len(signals.ch_names):,} channels of {extent(signals):,} samples"
        raise false_claim(files[0], claim, 2 * count, held)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Make every failure an ``InputError`` that names the file, since readers raise anything."""
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path} is a link to nothing. If DataLad made it, run datalad get.")
    try:
        with mne.use_log_level("error"):
            yield
    except InputError as error:
        if str(path.parent) not in str(error) or path.parent == Path():
            named = str(error).startswith(str(path))
            error.args = (str(error) if named else f"{path}: {error}",)
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300].rstrip(".") or "its content is not as expected"
        raise InputError(
            f"{path} cannot be read as {format_of(path).name} ({type(error).__name__}: {reason}). "
            "If it is not a recording, narrow data.path with a glob; if it is damaged, copy or "
            "export it again."
        ) from error
