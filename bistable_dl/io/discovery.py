"""Finding each recording of a study once, without reading any signal."""

from __future__ import annotations

import glob
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bistable_dl.errors import InputError, listing, suggestion
from bistable_dl.io import bids, formats
from bistable_dl.io.formats import arrays
from bistable_dl.io.identifiers import (
    Ids,
    first_group,
    identify,
    is_hidden,
    same_id,
    shared_subjects,
    stem_of,
)
from bistable_dl.io.opened import SettingNeededError
from bistable_dl.io.reading import FileSource
from bistable_dl.io.recording import ReadOptions, Source, check_pattern, several
from bistable_dl.trials import natural_key


def find_sources(
    path: str | Path,
    subject_pattern: str | None = None,
    subjects: str | int | Sequence[str | int] | None = None,
    *,
    session_pattern: str | None = None,
    exclude: str | Sequence[str] | None = None,
    options: ReadOptions | None = None,
) -> list[Source]:
    """Find a study's recordings, without reading their signals.

    Parameters
    ----------
    path
        A folder, a BIDS root, a glob or one file.
    subject_pattern
        A regular expression whose first group is the subject in each path.
    subjects
        The subjects to keep. Default: all.
    session_pattern
        A regular expression whose first group is the session.
    exclude
        Regular expressions for the paths to leave out.
    options
        How files will be read. Its ``variables`` make files of bare arrays count as recordings.

    Returns
    -------
    list of Source
        In the natural order of subject, session, run and name.
    """
    options = options or ReadOptions()
    root, files = find_files(path)
    named = Path(path).expanduser().exists() and len(files) == 1 and files[0].parent == root
    names = {file: file.relative_to(root).as_posix() for file in files}
    unwanted = [f for f in files if any(re.search(str(p), names[f]) for p in several(exclude))]
    left_out = set(unwanted)
    files = [file for file in files if file not in left_out]
    if not files and unwanted:
        raise InputError(f"data.exclude={exclude!r} leaves out every file of {path}.")
    recordings = formats.recordings_among(
        files, named and Path(path).name == files[0].name, options
    )
    if not recordings:
        _offer_arrays([file for file in files if formats.may_hold_arrays(file)], options)
        kinds = Counter(file.suffix.lower() or file.name for file in files)
        raise InputError(
            f"data.path={path} holds no recording. Found: "
            f"{listing(f'{count} {kind}' for kind, count in kinds.most_common())}. "
            f"Readable: {listing(formats.READABLE, 40)}."
            + " data.variables is only for files of bare arrays."
            * bool(options.variables)
        )
    _refuse_twins(recordings)
    ids, notes = _identified(recordings, root, subject_pattern, session_pattern)
    if exclude is not None:
        notes.append(f"data.exclude left out {listing(map(names.get, unwanted), 6)}.")
    if skipped := formats.passed_over(files, recordings):
        notes.append(
            f"Not read as recordings: {listing(map(names.get, skipped), 6)}. To see why, give one "
            "of them as the path."
        )
    crowd = Counter(file.parent for file in recordings)
    sources = []
    for file in recordings:
        name = file.relative_to(root).as_posix()
        # One file picked out of a folder says nothing about what else is there.
        alone = crowd[file.parent] == 1 and Path(path).expanduser().is_dir()
        source = FileSource(
            name=name, path=file, root=root, alone=alone, part=None, notes=tuple(notes), **ids[name]
        )
        parts = formats.format_of(file, options).subjects(file)
        sources += [
            replace(source, name=f"{name}#{subject}", subject=subject, part=part)
            for part, subject in enumerate(parts)
        ] or [source]
    sources.sort(key=lambda s: [natural_key(x) for x in (s.subject, s.session, s.run, s.name)])
    return list(sources if subjects is None else _of_subjects(sources, several(subjects)))


def _offer_arrays(files: Sequence[Path], options: ReadOptions) -> None:
    """Refuse files of bare arrays with what they hold, and a guess at how to read them."""
    if not files:
        return
    found = arrays.catalogue(files)
    where = files[0].parent if files[0].suffix.lower() == ".npy" else files[0]
    if options.variables:
        name = options.variables["signal"]
        problem = f"data.variables.signal={name!r} is in no file.{suggestion(name, found)}"
    else:
        problem = (
            "To read bare arrays, name them in data.variables, such as {signal:X,labels:y}, and "
            "give the signal's axes in data.axes."
        )
    message = f"{where} holds the arrays {arrays.described(found)}. {problem}"
    raise SettingNeededError(
        message, **({} if options.variables else arrays.likely_settings(found))
    )


def _identified(
    recordings: Sequence[Path], root: Path, subject_pattern: Any, session_pattern: Any
) -> tuple[dict[str, Ids], list[str]]:
    """Return each recording's ids by its name, and notes on how subjects were told."""
    files = {file.relative_to(root).as_posix(): file for file in recordings}
    pattern = None if subject_pattern is None else str(subject_pattern)
    ids, note = {name: identify(file, root, pattern) for name, file in files.items()}, ""
    if pattern is None:
        ids, note = shared_subjects(ids)
    check_pattern("data.session_pattern", session_pattern)
    for name, file in files.items() if session_pattern is not None else ():
        if (session := first_group(str(session_pattern), file, root)) is None:
            raise InputError(
                f"data.session_pattern={session_pattern!r} finds no session in {name}. Its first "
                "group must match in every recording's path."
            )
        ids[name]["session"] = session
    return ids, [note] if note else []


def find_files(path: str | Path) -> tuple[Path, list[Path]]:
    """Return the folder that names are relative to, and every file that the path covers."""
    given = Path(path).expanduser()
    if given.is_dir() and not formats.is_folder_format(given):
        root, found = given, [given]
    elif given.exists():
        root, found = given.parent, [given]
    else:
        fixed = next((i for i, part in enumerate(given.parts) if re.search(r"[*?\[]", part)), -1)
        root = Path(*given.parts[:fixed])
        matches = map(Path, glob.iglob(str(given), recursive=True))  # noqa: PTH207
        found = [m for m in matches if not any(map(is_hidden, m.relative_to(root).parts))]
        if not found:
            raise InputError(f"data.path={path} does not exist, and matches no file.")
    visited: set[Path] = set()
    files = sorted((file for item in found for file in _walk(item, visited)), key=_order)
    # A link to a recording is that recording.
    return root, list({file.resolve(): file for file in reversed(files)}.values())[::-1]


def _order(file: Path) -> Any:
    return file.is_symlink(), natural_key(file.as_posix())


def _walk(path: Path, visited: set[Path]) -> Iterator[Path]:
    if not path.is_dir() or formats.is_folder_format(path):
        yield path
        return
    if path.resolve() in visited:
        return
    visited.add(path.resolve())
    try:
        names = sorted(os.listdir(path))  # noqa: PTH208
    except OSError as error:
        raise InputError(f"Cannot list {path}: {error.strerror}.") from error
    if bids.is_root(path):
        names = [name for name in names if name.startswith("sub-") and name != "sub-emptyroom"]
    if "run.json" in names and "config.yaml" in names:
        return
    for name in names:
        if not is_hidden(name) and not bids.is_not_a_recording(name):
            yield from _walk(path / name, visited)


def _refuse_twins(recordings: Sequence[Path]) -> None:
    """A recording and its export would put the same trials on both sides of a split."""
    seen: dict[Path, Path] = {}
    for file in recordings:
        key = file.with_name(re.sub(r"[-_](raw|epo)$", "", stem_of(file)) or file.name)
        if (first := seen.setdefault(key, file)) != file:
            ending = file.name[len(key.name) :]
            raise InputError(
                f"{first} and {file.name} look like one recording saved twice. Choose one kind "
                f"with a glob, such as 'data.path=FOLDER/**/*{ending}'."
            )


def _of_subjects(sources: Sequence[FileSource], wanted: Sequence[Any]) -> list[FileSource]:
    present, kept = list(dict.fromkeys(source.subject for source in sources)), set()
    for subject in map(str, wanted):
        if len(same := same_id(subject, present)) != 1:
            problem = f"could be {listing(same)}" if same else "is not in the study"
            raise InputError(
                f"data.subjects: {subject!r} {problem}.{suggestion(subject, present)} The "
                f"subjects are: {listing(present, 40)}."
            )
        kept.add(same[0])
    return [source for source in sources if source.subject in kept]
