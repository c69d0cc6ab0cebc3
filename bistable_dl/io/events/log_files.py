"""Finding a recording's log, and that recording's rows in a log that several share."""

from __future__ import annotations

import glob
import re
from pathlib import Path

import pandas as pd

from bistable_dl.errors import InputError, listing
from bistable_dl.io.identifiers import bare_stem, is_hidden, same_id, stem_of
from bistable_dl.io.recording import ReadOptions, Source
from bistable_dl.io.tabular import column_roles
from bistable_dl.io.tabular.values import as_text


def find_log(pattern: str, path: Path, root: Path, source: Source, alone: bool) -> Path:
    """Return the one file that ``data.log`` means for the recording at ``path``.

    The pattern is looked for beside the recording, then from the study's folder, then from the
    current one. What a wildcard matches must be named like the recording, unless that is
    ``alone`` in the folder.
    """
    fields = {"stem": stem_of(path), "subject": source.subject}
    fields |= {"session": source.session, "run": source.run}
    filled = re.sub(
        r"\{(stem|subject|session|run)\}", lambda match: glob.escape(fields[match[1]]), pattern
    )
    wanted = Path(filled).expanduser()
    found: list[Path] = []
    for folder in [Path(wanted.anchor)] if wanted.anchor else [path.parent, root, Path()]:
        files = folder.glob(str(wanted.relative_to(wanted.anchor)))
        found = sorted(f for f in files if not is_hidden(f.name) and f != path)
        if found:
            break
    own = found
    if filled == pattern and re.search(r"[*?]", pattern):
        beside = [file for file in found if file.parent == path.parent]
        own = _named_like(found, path, source) or (beside if alone else [])
    if len(own) == 1:
        return own[0]
    names = listing(file.name for file in own or found)
    problem = f"matches {names}" if own else f"matches nothing named like it (only {names})"
    raise InputError(
        f"{path}: data.log={pattern} {problem if found else 'matches no file'}. Give a pattern "
        "that leads to one log for each recording, with * or {stem}, {subject}, {session} and "
        "{run}, or leave the subject out with data.subjects."
    )


def _named_like(files: list[Path], path: Path, source: Source) -> list[Path]:
    stem = bare_stem(path).lower()
    starts = re.compile(rf"(?<![a-z0-9]){re.escape(stem)}(?![a-z0-9])")
    numbers = re.findall(r"\d+", stem)
    alike = [file for file in files if starts.search(file.stem.lower())] or [
        file for file in files if numbers and re.findall(r"\d+", file.stem) == numbers
    ]
    if source.subject.lower() in stem:
        return alike
    # A name such as run1.edf is used by every subject, so the log's path must say whose it is.
    subject = re.compile(rf"(?<![a-z0-9]){re.escape(source.subject.lower())}(?![a-z0-9])")
    return [f for f in alike if f.parent == path.parent or subject.search(f.as_posix().lower())]


def own_rows(
    table: pd.DataFrame, path: Path, source: Source, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Keep the rows of the source's subject, session and run, where the log has several."""
    subject = column_roles.choose_column(
        table, options.subject_column, column_roles.SUBJECT, "data.subject_column", path
    )
    filters = [
        (subject, source.subject),
        (next(iter(column_roles.columns_like(table, column_roles.SESSION)), None), source.session),
        (next(iter(column_roles.columns_like(table, column_roles.RUN)), None), source.run),
    ]
    for column, wanted in filters:
        if column is None or not wanted:
            continue
        ids = table[column].map(as_text)
        present = [value for value in ids.unique() if value]
        same = same_id(wanted, present)
        if len(present) == 1 and not same and options.subject_column is None:
            if column == subject:
                notes.append(f"{path.name} calls subject {wanted} {present[0]!r}.")
        elif len(same) == 1:
            table = table[ids.where(ids != "").ffill().bfill() == same[0]]
        elif present:
            raise InputError(
                f"{path} has no rows that are clearly for {wanted!r}: its column {column} holds "
                f"{listing(present)}. Make data.subject_pattern find the log's ids in the "
                "recordings' paths, or set data.subject_column."
            )
    return table
