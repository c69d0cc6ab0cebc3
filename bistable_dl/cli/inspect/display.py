"""What ``inspect`` prints."""

from __future__ import annotations

import shlex
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bistable_dl.cli.console import console, say
from bistable_dl.cli.inspect.proposal import Command, override
from bistable_dl.errors import listing
from bistable_dl.io.events.log_table import EVENT_COLUMNS
from bistable_dl.io.formats import format_of
from bistable_dl.io.reading import FileSource
from bistable_dl.io.survey import Summary, Survey, concerns
from bistable_dl.trials import Trials, natural_key

MOST_ROWS = 20
_SHOWN_IN = {"mag": (1e-15, "fT"), "grad": (1e-13, "fT/cm")}


def field(name: str, text: str) -> None:
    _wrapped(f"  {name:<12}", text)


def _wrapped(lead: str, text: str, style: str | None = None) -> None:
    width = max(console.width - len(lead), 40) if console.is_terminal else 10**6
    lines = textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)
    say(lead + ("\n" + " " * len(lead)).join(lines), style)


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]], most: int) -> None:
    say(f"\n{title}", "bold")
    lines = [list(header), *([str(cell) for cell in row] for row in rows[:most])]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = [cell.rjust(width) for cell, width in zip(line, widths, strict=True)]
        say("  " + "  ".join([line[0].ljust(widths[0]), *cells[1:]]))
    if len(rows) > most:
        say(f"  and {len(rows) - most} more; --all lists them")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _span(values: Iterable[float], spec: str = "g") -> str:
    ordered = sorted(values)
    ends = dict.fromkeys(format(value, spec) for value in (ordered[0], ordered[-1]))
    return " to ".join(ends)


def show_survey(found: Survey, title: str, advice: Sequence[str], everything: bool) -> None:
    summaries, most = found.summaries, 10**9 if everything else MOST_ROWS
    if not summaries:
        return
    subjects = list(dict.fromkeys(one.source.subject for one in summaries))
    say(
        f"{title}: {_count(len(summaries), 'recording')}, {_count(len(subjects), 'subject')}",
        "bold",
    )
    files = [one.source.path for one in summaries if isinstance(one.source, FileSource)]
    if files:
        field("Format", listing(dict.fromkeys(format_of(path).name for path in files)))
    field("Subjects", listing(subjects, most))
    for name in ("session", "run"):
        if ids := {getattr(one.source, name) for one in summaries} - {""}:
            field(f"{name.title()}s", listing(sorted(ids, key=natural_key), most))
    field("Rate", listing(f"{rate:g} Hz" for rate in sorted({one.sfreq for one in summaries})))
    if lengths := [round(one.seconds, 1) for one in summaries if not one.window]:
        field("Length", f"{_span(lengths)} s" + " each" * (len(lengths) > 1))
    for (start, stop), count in _epochs(summaries).items():
        field("Epochs", f"{count:,}, from {start:.4g} to {stop:.4g} s")
    _show_channels(summaries, 10**9 if everything else 70)
    extras = dict.fromkeys(str(name) for one in summaries for name in one.events)
    if extras := {name: None for name in extras if name not in EVENT_COLUMNS}:
        field("Columns", listing(extras, 40))
    if everything:
        rows = [
            (
                s.source.name,
                s.source.subject,
                f"{s.sfreq:g}",
                f"{s.seconds:.1f}",
                len(s.types),
                len(s.events),
            )
            for s in summaries
        ]
        _table("Recordings", ("name", "subject", "Hz", "s", "channels", "events"), rows, most)
    _show_events(found, most)
    guesses = [
        f"{reason} Assumed: {shlex.quote(override(f'data.{key}', value))}."
        for key, (value, reason) in found.assumed.items()
    ]
    _remarks("To check", [*guesses, *advice, *concerns(found)], most)


def _epochs(summaries: Sequence[Summary]) -> Counter[tuple[float, float]]:
    return Counter(one.window for one in summaries if one.window for _ in range(len(one.events)))


def _show_channels(summaries: Sequence[Summary], most: int) -> None:
    types = {name: kind for one in summaries for name, kind in one.types.items()}
    for index, (kind, count) in enumerate(Counter(types.values()).most_common()):
        names = [name for name in types if types[name] == kind]
        shown = listing(names, most if kind == "eeg" or most > 70 else 8)
        field("" if index else "Channels", f"{count} {kind}: {shown}")
    sizes = pd.DataFrame([one.amplitudes for one in summaries])
    parts = []
    for kind in sizes:
        scale, unit = _SHOWN_IN.get(kind, (1e-6, "\u00b5V"))
        rounded = [float(f"{size:.3g}") for size in sizes[kind].dropna() / scale]
        parts.append(f"{kind} {_span(rounded)} {unit}")
    field("Amplitude", f"{listing(parts)} (standard deviation of the median channel)")


def _show_events(found: Survey, most: int) -> None:
    counts = found.event_counts()
    if counts.empty:
        say("\nNo events", "bold")
        return
    events = pd.concat([one.events[EVENT_COLUMNS] for one in found.summaries if len(one.events)])
    durations = events.groupby("event")["duration"].median()
    frequent = counts.sum(axis=1).sort_values(ascending=False, kind="stable").index.tolist()
    names = sorted(frequent[:most], key=natural_key) + frequent[most:]
    rows = [
        (name, counts.loc[name].sum(), _span(counts.loc[name], "d"), f"{durations[name]:.3g} s")
        for name in names
    ]
    _table("Events", ("name", "count", "per subject", "duration"), rows, most)


def _remarks(title: str, lines: Sequence[str], most: int) -> None:
    if lines:
        say(f"\n{title}", "bold")
    for line in lines[:most]:
        _wrapped("  - ", line, "yellow")
    if len(lines) > most:
        say(f"  and {len(lines) - most} more; --all lists them")


def show_trials(trials: Trials, found: Survey, everything: bool) -> None:
    """Print the trials kept and dropped for each subject and class."""
    kept, dropped = trials.table, trials.provenance.dropped
    classes = [*trials.classes, *([""] if "" in {*kept["label"], *dropped["label"]} else [])]
    subjects = {*kept["subject"], *dropped["subject"]}
    counts = [
        pd.crosstab(table["subject"], table["label"])
        .reindex(index=sorted(subjects, key=natural_key), columns=classes)
        .fillna(0)
        .astype(int)
        for table in (kept, dropped)
    ]
    numbers = np.stack([table.to_numpy() for table in counts], axis=-1).reshape(len(subjects), -1)
    rows = [(name, *row) for name, row in zip(counts[0].index, numbers, strict=True)]
    rows += [("all", *numbers.sum(axis=0))] if len(rows) > 1 else []
    header = [word for name in classes for word in (f"{name or 'no label'} kept", "dropped")]
    title = (
        f"Trials{' (simulated)' if trials.provenance.simulated else ''}: {len(kept):,} kept, "
        f"{len(dropped):,} dropped; {trials.n_chans} channels x {trials.n_times} samples at "
        f"{trials.sfreq:g} Hz"
    )
    _table(title, ("subject", *header), rows, len(rows))
    reasons = list(dropped["reason"].value_counts().items())
    if reasons:
        _table("Dropped", ("reason", "trials"), reasons, len(reasons))
    told = {remark for one in found.summaries for remark in one.remarks}
    notes = [n for n in trials.provenance.notes if not any(remark in n for remark in told)]
    _remarks("Notes", notes, len(notes) if everything else MOST_ROWS)


def show_command(command: Command) -> None:
    say(f"\n{command.preface}", "bold")
    say(f"  bistable-dl train {shlex.join(command.overrides)}")
