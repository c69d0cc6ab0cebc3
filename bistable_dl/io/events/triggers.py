"""Events from trigger channels, at the recording's own rate."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing, suggestion
from bistable_dl.io.channel_names import standard_name
from bistable_dl.io.events.names import spelling
from bistable_dl.io.opened import Opened
from bistable_dl.io.recording import ReadOptions, several

Codes = NDArray[np.int64]

COMBINED_CHANNELS = ("STI101", "STI014")
KIT_THRESHOLD = 1.0
SETTLE_SECONDS = 0.001
# Codes that are held this long are labels of their stretch, and not pulses.
LASTING_SECONDS = 0.25


def trigger_channels(opened: Opened, options: ReadOptions) -> list[int]:
    """Return the positions of the channels that carry triggers."""
    names = opened.signals.ch_names
    if options.event_channel is None or opened.event_columns:
        if opened.trigger_lines:
            return opened.trigger_lines
        if combined := [name for name in COMBINED_CHANNELS if name in names]:
            return [names.index(combined[0])]
        return [i for i, kind in enumerate(opened.signals.get_channel_types()) if kind == "stim"]
    spellings, picks = [name.lower() for name in names], []
    for name in map(str, several(options.event_channel)):
        if standard_name(name).lower() not in spellings:
            raise InputError(
                f"data.event_channel={name!r} is not a channel.{suggestion(name, names)} "
                f"The last channels are {listing(names[-20:])}."
            )
        picks.append(spellings.index(standard_name(name).lower()))
    return picks


def trigger_events(opened: Opened, options: ReadOptions) -> pd.DataFrame:
    """Return ``onset`` and ``duration`` in stored seconds, and ``event``.

    Analog lines, and lines that the user lists, are the bits of one code. Otherwise each of
    several channels gives its own events, named ``channel/code``.
    """
    raw, picks = opened.signals, trigger_channels(opened, options)
    names, sfreq = [raw.ch_names[pick] for pick in picks], raw.info["sfreq"]
    signals = _stored(opened, picks)
    threshold = options.event_threshold
    if threshold is None and picks and picks == opened.trigger_lines:
        threshold = KIT_THRESHOLD
    analog = threshold is not None or not all(map(_is_digital, signals))
    listed = len(several(options.event_channel)) > 1
    if analog and threshold is None and options.event_channel is None:
        opened.notes.append(
            f"{listing(names)} does not hold whole numbers, so no triggers were read. For analog "
            "lines, set data.event_channel."
        )
        channels = {}
    elif analog or (listed and all(len(np.unique(x)) <= 2 for x in signals)):
        channels = {"": _from_lines(signals, names, threshold, options, opened.notes)}
    else:
        channels = {
            f"{name}/" if len(picks) > 1 else "": _from_word(x, name, opened, options)
            for name, x in zip(names, signals, strict=True)
        }
    settle = options.event_settle
    settle = max(1, round(SETTLE_SECONDS * sfreq)) if settle is None else settle
    rows = [
        (start / sfreq, length / sfreq, f"{prefix}{code}")
        for prefix, codes in channels.items()
        for start, length, code in (
            *decode(
                codes, settle, opened.notes, opened.software_markers, options.event_settle is None
            ),
            *_zeros(codes, prefix, sfreq, options),
        )
    ]
    return pd.DataFrame(rows, columns=["onset", "duration", "event"])


def _zeros(codes: Codes, prefix: str, sfreq: float, options: ReadOptions) -> list[tuple[int, ...]]:
    """Return the stretches of 0 on a channel that holds a label throughout, if 0 is a class."""
    wanted = {spelling(name) for name in options.named_events() or ()}
    if not codes.any() or not wanted & {"0", spelling(f"{prefix}0")}:
        return []
    starts = np.flatnonzero(np.diff(codes, prepend=codes[0] - 1))
    lengths, zero = np.diff(starts, append=len(codes)), codes[starts] == 0
    lasting = np.median(lengths[~zero]) >= LASTING_SECONDS * sfreq
    return [(at, n, 0) for at, n in zip(starts[zero], lengths[zero], strict=True) if lasting]


def runs_as_events(cells: Iterable[str], sfreq: float, options: ReadOptions) -> pd.DataFrame:
    """Make an event of each run of samples with one name.

    A 0 is the absence of a marker, unless the study names it and it does not lie between pulses.
    """
    words = np.array(["0" if cell == "0.0" else cell for cell in cells], dtype=object)
    starts = np.flatnonzero(np.append(True, words[1:] != words[:-1]))
    lengths, names = np.diff(starts, append=len(words)) / sfreq, words[starts]
    keep, wanted = (names != "") & (names != "0"), options.named_events()
    if wanted is None or "0" in map(spelling, wanted):
        blanks_fill = lengths[names == ""].sum() > lengths[names == "0"].sum()
        lasting = np.median(lengths[keep]) >= LASTING_SECONDS if keep.any() else wanted is not None
        keep |= (names == "0") & (blanks_fill or lasting)
    return pd.DataFrame({"onset": starts / sfreq, "duration": lengths, "event": names})[keep]


def _stored(opened: Opened, picks: Sequence[int]) -> list[NDArray[Any]]:
    if opened.stored or not picks:
        return [opened.stored(pick) for pick in picks if opened.stored]
    scales = np.broadcast_to(opened.scales, len(opened.signals.ch_names))[list(picks)]
    return list(np.nan_to_num(opened.signals.get_data(picks) / scales[:, None], posinf=0, neginf=0))


def _is_digital(x: NDArray[Any]) -> bool:
    """A 16-bit format stores whole numbers only nearly, but it repeats them exactly."""
    near = np.abs(x - np.rint(x)).max() < 0.1 and (np.rint(x).any() or not x.any())
    return bool(near and len(np.unique(x)) <= 2 * len(np.unique(np.rint(x))))


def _from_word(x: NDArray[Any], name: str, opened: Opened, options: ReadOptions) -> Codes:
    """Return a digital channel's codes: unsigned, the right way up, and masked."""
    codes = np.rint(x).astype(np.int64)
    if codes.min() < 0:
        if any(name.startswith("-") for name in options.named_events() or ()):
            return codes
        codes &= 0xFFFF if codes.min() >= -(2**15) else 0xFFFFFFFF
        opened.notes.append(f"Negative values in {name} were read as unsigned.")
    # Above its 16 trigger inputs, BioSemi's Status word reports on the amplifier.
    codes &= options.event_mask or (0xFFFF if opened.status_word else -1)
    if options.event_polarity == "low":
        return codes ^ np.bitwise_or.reduce(codes)
    if options.event_mask is None and options.event_polarity is None:
        if opened.status_word and (stuck := int(np.bitwise_and.reduce(codes)) & 0xFF00):
            opened.notes.append(
                f"Bits {stuck:#x} of {name} are always on, and were left out of its codes; "
                "data.event_mask chooses the bits."
            )
            codes &= ~stuck
        if np.count_nonzero(codes == (rest := codes.max())) > 0.8 * len(codes) and rest:
            opened.notes.append(
                f"{name} rests at {rest}, not 0. If its lines are active when low, set "
                "data.event_polarity=low; data.event_mask leaves lines out."
            )
    return codes


def _from_lines(
    lines: Sequence[NDArray[Any]],
    names: Sequence[str],
    threshold: float | None,
    options: ReadOptions,
    notes: list[str],
) -> Codes:
    """Return the code whose bit ``i`` is on while line ``i`` is active."""
    codes, inverted = np.zeros(len(lines[0]), np.int64), []
    swing = max(np.ptp(line) for line in lines)
    for bit, (line, name) in enumerate(zip(lines, names, strict=True)):
        level = (line.min() + line.max()) / 2 if threshold is None else threshold
        if threshold is None and np.ptp(line) <= swing / 10:
            continue
        if threshold is None and np.mean(np.abs(line - level) < np.ptp(line) / 6) > 0.1:
            raise InputError(
                f"data.event_channel: {name} holds neither whole numbers nor two clear levels (it "
                f"runs from {line.min():.3g} to {line.max():.3g}). Set data.event_threshold."
            )
        high = line > level
        rests_high = options.event_polarity is None and high.mean() > 0.5
        if rests_high and not high.all():
            inverted.append(name)
        codes |= (high ^ (rests_high or options.event_polarity == "low")).astype(np.int64) << bit
    if inverted:
        notes.append(
            f"{listing(inverted)} mostly high, so taken as active when low; "
            "data.event_polarity=high or low settles it."
        )
    return codes & (options.event_mask or -1)


def decode(
    codes: Codes, settle: int, notes: list[str], software: bool = False, guess: bool = False
) -> list[tuple[int, int, int]]:
    """Return the first sample, length and code of each trigger.

    Every change to a value other than zero is one, except for values of at most ``settle``
    samples while lines come on (0, 7, 5, 5 is a 5) or go off (5, 5, 1, 0). To ``guess`` is to
    spare the codes that also come as such brief pulses by themselves. ``software`` markers are
    spared more readily, and count on the first sample too.
    """
    starts = np.flatnonzero(np.diff(codes, prepend=codes[0] - 1))
    lengths = np.diff(starts, append=len(codes)).tolist()
    values = codes[starts].tolist()
    pulsed = np.count_nonzero(codes) < len(codes) / 2
    padded = [0, *values, 0]
    lone = Counter(
        value
        for run, value in enumerate(values)
        if value and lengths[run] <= settle and not padded[run] and not padded[run + 2]
    )
    events: list[tuple[int, int, int]] = []
    settled = released = run = 0
    while run < len(values):
        start, before = int(starts[run]), values[run - 1] if run else 0
        last, limit = run, min(len(values), run + 2 * settle + 1)
        while last < limit and values[last] and lengths[last] <= settle:
            last += 1
        after = values[last] if last < len(values) else 0
        brief = last > run and sum(lengths[run:last]) <= 2 * settle
        if brief and guess:
            # Lines on their way to a code, or from it, show some of its bits or a few more.
            near = (after or before, (after | before))
            related = all(any(v & code in (v, code) for code in near) for v in values[run:last])
            own = max(lone[value] for value in values[run:last])
            brief = own + software + (not related) < 2
        fading = brief and all(value & before == value for value in values[run:last])
        if brief and after and after != before:
            settled, run = settled + 1, last
        elif brief and fading and not after and lengths[run - 1] > settle:
            settled, run = settled + 1, last
            continue
        code = values[run]
        if pulsed and run > 1 and code and code == values[run - 2] and before & code == code:
            # A second line came on and went off again while the first was held.
            released += 1
        elif code:
            events.append((start, int(starts[run]) + lengths[run] - start, code))
        run += 1
    if settled:
        notes.append(
            f"Repaired {settled} triggers whose lines settled late; data.event_settle=0 keeps "
            "every value."
        )
    if released:
        notes.append(
            f"{released} codes overlap another that is held, and are read as their sum; "
            "data.event_mask separates them."
        )
    if events and events[0][0] == 0 and not software:
        # A pulse as long as its fellows began here. Any other began before the recording did.
        _, length, code = events[0]
        fellows = [event for event in events[1:] if event[2] == code] or events[1:]
        if not any(abs(length - other) <= other // 10 for _, other, _ in fellows):
            notes.append(f"Code {code} was already on at the first sample, and is not an event.")
            del events[0]
    return events
