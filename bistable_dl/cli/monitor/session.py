"""Puts a monitoring session together from its options, and runs it to the end or to Ctrl-C."""

from __future__ import annotations

import argparse
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from bistable_dl._viz.text import printable
from bistable_dl.analysis.attention.rhythms import OCCIPITAL
from bistable_dl.cli.config.objects import build_study, compose, folder
from bistable_dl.cli.config.study_arguments import only_keys, override_key
from bistable_dl.cli.console import console, say
from bistable_dl.cli.monitor.display import Display
from bistable_dl.errors import InputError, check_number, listing, require
from bistable_dl.io.channels import standard_name
from bistable_dl.io.events.names import named
from bistable_dl.io.recording import Recording
from bistable_dl.online import lsl
from bistable_dl.online.decoding import LiveDecoder
from bistable_dl.online.entry import Entry
from bistable_dl.online.log import Log
from bistable_dl.online.monitor import Monitor, MonitorSettings
from bistable_dl.online.streams import Replay, Stream, follow
from bistable_dl.online.tone import Tone
from bistable_dl.studies import Study
from bistable_dl.studies.settings import as_list

# An alert about a stimulus longer ago than this, as after a stall, is logged but not sounded.
STALE_SECONDS = 5.0


def run_monitor(options: argparse.Namespace, overrides: Sequence[str]) -> None:
    only_keys(overrides, ("data", "out", "cache"), "monitor")
    keys = set(map(override_key, overrides))
    replaying = options.replay is not None or bool(keys - {"out", "cache"})
    _check_combination(options, replaying)
    default = "recordings" if options.replay or "data.path" in keys else "alertness"
    config = compose([f"data={default}", *overrides])
    if options.replay is not None:
        config["data"]["path"] = options.replay
    decoder = None
    if options.decoder:
        from bistable_dl.training import load_decoder

        decoder = LiveDecoder(load_decoder(options.decoder, model=options.model), options.lookahead)
    study = build_study(config) if replaying else None
    stimuli = options.stimulus or _stimuli(study) or _stimuli(decoder.study if decoder else None)
    stimuli = stimuli or ["stimulus"]
    replay = None
    if study:
        recording = _recording(study, options.replay is not None)
        stimuli = _as_in(recording, stimuli)
        replay = Replay(recording, 1.0 if options.speed is None else options.speed)
    settings = MonitorSettings(
        channels=[standard_name(name) for name in options.channels or OCCIPITAL],
        stimulus=stimuli,
        **{key: getattr(options, key) for key in _SETTINGS},
    )
    path = options.log or _new_log(folder(config, "out") / "monitor")
    _session(options, settings, decoder, replay, path, bool(study and study.simulated))


_SETTINGS = ("average", "baseline", "margin", "threshold", "max_gap", "normalization")


def _check_combination(options: argparse.Namespace, replaying: bool) -> None:
    check_number("--lookahead", options.lookahead, at_least=0, at_most=30)
    if replaying and (options.eeg or options.markers or options.unit):
        raise InputError(
            "--eeg, --markers and --unit are for LSL streams, and this is a replay. For a file "
            "that misstates its unit, set data.unit."
        )
    if options.speed is not None and not replaying:
        raise InputError("--speed is for a replay; add --replay FILE or data=alertness.")
    if options.lookahead and not options.decoder:
        raise InputError("--lookahead delays a decoder's predictions; add --decoder FILE.")
    if options.model and not options.decoder:
        raise InputError("--model names the code of a saved decoder; add --decoder FILE.")
    if options.unit and not lsl.unit_scale(options.unit) > 0:
        raise InputError(
            f"--unit={options.unit!r} is not known. Choose from: V, mV, uV, nV, T, fT."
        )
    if options.publish or not replaying:
        require("mne_lsl", "live", "Lab Streaming Layer")


def _stimuli(study: Study | None) -> list[str]:
    """The events at which a study's trials start."""
    if study is None:
        return []
    classes = (study.class_events() or {}).values()
    names = as_list(study.stimulus) or [event for events in classes for event in events]
    return list(dict.fromkeys(map(str, names)))


def _recording(study: Study, only_one: bool) -> Recording:
    member = next(iter(study.members().values()))
    first, *others = member.sources()
    if others and only_one:
        names = listing([first.name, *(source.name for source in others)], 5)
        raise InputError(f"--replay takes one recording, and that path holds {names}.")
    more = f", the first of {len(others) + 1} recordings (see data.subjects)" if others else ""
    say(printable(f"Replaying {first.name}{more}."))
    recording = first.read(member)
    for note in recording.notes:
        say(f"Note: {printable(note)}", "yellow")
    return recording


def _as_in(recording: Recording, stimuli: Sequence[str]) -> list[str]:
    """Spell the stimuli as the recording does, which may be ``Stimulus/S  1`` for ``1``."""
    events = recording.events["event"].astype(str)
    if found := events[named(events, stimuli)].unique().tolist():
        return list(found)
    counts = [f"{name} ({count})" for name, count in events.value_counts().items()]
    raise InputError(
        f"The recording has no event {listing(stimuli)}. Name the stimuli with --stimulus; its "
        f"events are: {listing(counts)}."
    )


def _new_log(place: Path) -> Path:
    return place / f"{datetime.now():%Y%m%d-%H%M%S}-{os.urandom(2).hex()}.csv"


def _session(
    options: argparse.Namespace,
    settings: MonitorSettings,
    decoder: LiveDecoder | None,
    replay: Replay | None,
    path: Path,
    simulated: bool,
) -> None:
    with ExitStack() as stack:
        log = stack.enter_context(Log(path, decoder.classes if decoder else (), simulated))
        say(f"Logging to {path}")
        stop = stack.enter_context(_stop_on_signals())
        outlet = tone = None
        if options.publish or not replay:
            stack.enter_context(_stderr_to(path.with_suffix(".lsl.txt")))
            outlet = stack.enter_context(closing(lsl.Outlet()))
        if not options.no_tone:
            tone = stack.enter_context(closing(Tone(console.bell)))
        stream: Stream = replay or lsl.LiveStreams(options.eeg, options.markers, options.unit)
        stack.callback(stream.close)

        def emit(entry: Entry) -> None:
            # Feedback first: the person is waiting for it, and the disk may be slow.
            if tone and entry.alert and stream.now() - entry.time < STALE_SECONDS:
                tone.play()
            if outlet:
                outlet.publish(entry)
            log.write(entry)
            display.show(entry)

        monitor = Monitor(emit, settings, decoder)
        display = Display(monitor, simulated, live=not replay)
        if tone and not tone.players:
            say("No audio player was found, so the tone is the terminal's bell.", "yellow")
        for difference in decoder.differences() if decoder else ():
            say(f"Note: {difference}", "yellow")
        with display, ExitStack() as ending:
            ending.callback(monitor.finish)
            for _ in follow(stream, monitor, emit, decoder):
                display.refresh(stream.now())
                if tone:
                    tone.check()
                if stop.is_set():
                    break
    display.summarise(path)


@contextmanager
def _stop_on_signals() -> Iterator[threading.Event]:
    """Let Ctrl-C, ``kill`` and a closed terminal end the session between two chunks."""
    stop = threading.Event()
    names = ("SIGINT", "SIGTERM", "SIGHUP")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []

    def handle(number: int, frame: Any) -> None:
        if stop.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.set()

    # A signal that is ignored, as under nohup, stays so.
    numbers = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def _stderr_to(path: Path) -> Iterator[None]:
    """Keep liblsl's own messages, which it writes from C, out of the live display."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with path.open("ab") as file:
            os.dup2(file.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        if path.exists() and not path.stat().st_size:
            path.unlink()
