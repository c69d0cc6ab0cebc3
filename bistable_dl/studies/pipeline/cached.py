"""A study through the cache: each recording prepared once, then all joined in one array."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne

from bistable_dl import __version__
from bistable_dl._cache.arrays import cached_entry, entry_folder, resolve_cache, write_blocks
from bistable_dl._cache.fingerprint import file_digest
from bistable_dl._cache.hashing import digest, source_digest
from bistable_dl.errors import InputError
from bistable_dl.io.recording import Source
from bistable_dl.studies.pipeline import joining, trial_tables
from bistable_dl.studies.pipeline.interface import Cache, Preparable
from bistable_dl.studies.pipeline.joining import Part
from bistable_dl.studies.pipeline.limits import Budget, check_memory
from bistable_dl.trials import DROP_COLUMNS, Progress, Provenance, Trials

# These act on the joined trials, so sweeping them reuses every recording's entry.
JOINING_KEYS = ("align", "where", "condition")


@functools.cache
def _code_version(simulated: bool) -> list[str]:
    """Digest the code that makes trials, since a checkout changes without a new version number."""
    reading = (
        ("simulation/**/*.py", "io/channel*.py", "io/events/names.py")
        if simulated
        else ("io/**/*.py",)
    )
    code = source_digest("preprocessing/**/*.py", "studies/**/*.py", *reading)
    return [__version__, mne.__version__, code]


@dataclass(frozen=True)
class _Job:
    """One recording of the study called ``member``, with the digest of each of its files."""

    member: str
    study: Preparable
    source: Source
    files: dict[Path, str]

    @property
    def code(self) -> list[str]:
        return _code_version(self.study.generated)

    def identity(self) -> list[Any]:
        source = self.source
        names = [source.name, source.subject, source.session, source.run]
        names += filter(None, [source.label_in_path(self.study)])
        return [*names, source.identity(), sorted([f.name, d] for f, d in self.files.items())]


def _jobs(study: Preparable, cache: Cache) -> list[_Job]:
    return [
        _Job(name, member, source, {f: file_digest(f, cache) for f in source.files(member)})
        for name, member in study.members().items()
        for source in member.sources(cache)
    ]


def _settings(study: Preparable, jobs: Sequence[_Job]) -> dict[str, Any]:
    return {**study.settings(), "recordings": digest([[j.member, j.identity()] for j in jobs])}


def study_identity(study: Preparable, cache: Cache) -> dict[str, Any]:
    """Return what decides a study's trials, in a form that survives moving its folder."""
    jobs = _jobs(study, cache)
    inputs: dict[str, str] = {}
    for member in study.members():
        files = {f.absolute(): d for j in jobs if j.member == member for f, d in j.files.items()}
        root = os.path.commonpath([file.parent for file in files]) if files else ""
        inputs |= {Path(member, f.relative_to(root)).as_posix(): d for f, d in files.items()}
    return {"settings": _settings(study, jobs), "inputs": inputs}


def load_study(study: Preparable, cache: Cache, progress: Progress | None) -> Trials:
    """Return a study's trials, mapped from one file of the cache."""
    cache = resolve_cache(cache)
    study.class_names()
    jobs = _jobs(study, cache)
    code = {job.member: job.code for job in jobs}
    folder = entry_folder(cache, "studies", [code, _settings(study, jobs)])
    entry = cached_entry(
        folder, lambda path: joining.join(study, _prepare_all(jobs, cache, progress), path)
    )
    meta, data = entry.meta, entry.array()
    check_memory(data.nbytes, f"Holding {len(data):,} trials")
    provenance = Provenance(
        simulated=study.simulated,
        uses_test_signals=any(job.study.fits_on_signals for job in jobs),
        alignment=next(filter(None, (job.study.align for job in jobs)), None),
        dropped=trial_tables.from_columns([meta["dropped"]]).astype(
            dict.fromkeys(DROP_COLUMNS, str)
        ),
        notes=(*dict.fromkeys(note for job in jobs for note in job.source.notes), *meta["notes"]),
    )
    table, info = trial_tables.from_columns([meta["table"]]), mne.Info.from_json_dict(meta["info"])
    return Trials(data, table, info, meta["classes"], meta["tmin"], provenance)


def _prepare_all(jobs: Sequence[_Job], cache: Path, progress: Progress | None) -> list[Part]:
    """Prepare every recording on its own channels, then redo those with more than all share."""
    sizes = [sum(f.stat().st_size for f in job.files if f.is_file()) for job in jobs]
    budget, parts = Budget(sizes if all(sizes) else [1] * len(jobs), cache), []
    first = None
    for index, job in enumerate(jobs):
        if progress:
            progress(index, len(jobs))
        part = _prepare(job, cache, functools.partial(budget.claim, index))
        budget.note(index, part.n_bytes)
        parts.append(part)
        if part.n_bytes:
            joining.check_alike(first := first or part, part)
    common, note = joining.common_channels(parts)
    for index, (job, part) in enumerate(zip(jobs, parts, strict=True)):
        # An average reference, rejection and scaling by type depend on the set of channels.
        if part.n_bytes and len(part.ch_names) > len(common):
            narrowed = dataclasses.replace(job.study, channels=common)
            parts[index] = _prepare(dataclasses.replace(job, study=narrowed), cache, None)
            parts[index].study_notes.append(note)
    if progress:
        progress(len(jobs), len(jobs))
    return parts


def _prepare(job: _Job, cache: Path, claim: Callable[[float], None] | None) -> Part:
    study, source = job.study, job.source

    def build(path: Path) -> dict[str, Any]:
        from bistable_dl.studies.pipeline.cutting import cut_recording
        from bistable_dl.studies.pipeline.uncached import naming

        recording = source.read(study)
        with naming(source):
            plan = study.plan(source, recording)
            cut = cut_recording(study, recording, plan, study.trial_window(recording), claim)
        if changed := [f for f, known in job.files.items() if file_digest(f, cache) != known]:
            raise InputError(f"{changed[0]} changed while it was being read. Run this again.")
        write_blocks(path, cut.data.shape, [cut.data])
        return {
            "table": trial_tables.to_columns(trial_tables.trial_table(source, cut.plan)),
            "shape": cut.data.shape,
            "info": cut.info and cut.info.to_json_dict(),
            "tmin": cut.tmin,
            "notes": cut.notes,
            "events": recording.events["event"].value_counts().to_dict(),
        }

    settings = {k: v for k, v in study.settings().items() if k not in JOINING_KEYS}
    folder = entry_folder(cache, "recordings", [job.code, settings, job.identity()])
    return Part.of(job.member, source, cached_entry(folder, build))
