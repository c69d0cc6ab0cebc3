"""One cued recording in many forms. Its trials are known sample for sample."""

import struct

import numpy as np
import pandas as pd

from tests.io.builders import NAMES, SFREQ, microvolts, pulses

SECONDS = 20
SAMPLES = np.array([130, 310, 455, 690, 830, 1075, 1260, 1415])
ONSETS = SAMPLES / SFREQ
LABELS = ["up", "down", "down", "up", "down", "up", "up", "down"]
CLASSES = {"up": 1, "down": 2}
CODES = [CLASSES[label] for label in LABELS]
SIGNAL = microvolts(SECONDS)
TRIALS = np.array([SIGNAL[:, at : at + SFREQ] for at in SAMPLES])
ROWS = np.arange(SECONDS * SFREQ)
UNIX = 1_600_000_000.0


def line(codes=CODES, width=1, rest=0, shift=0):
    codes = np.broadcast_to(codes, len(SAMPLES))
    return pulses(dict(zip(SAMPLES + shift, codes, strict=True)), SECONDS, width, rest)


def noise(size=1.0, seed=1):
    return np.random.default_rng(seed).normal(0, size, len(ROWS)).round(4)


def electrodes(names=NAMES):
    return dict(zip(names, SIGNAL, strict=True))


def table(**columns):
    return pd.DataFrame({"time": ROWS / SFREQ, **electrodes(), **columns})


def assert_cued(trials, labels=LABELS):
    assert trials.table["label"].tolist() == labels and trials.sfreq == SFREQ
    np.testing.assert_allclose(1e6 * trials.data, TRIALS, atol=0.06)


def notes(trials):
    return "\n".join(trials.provenance.notes)


def xdf_stream(number, stamps, rows, offset=0.0, **about):
    """The chunks of one stream. Its clock is ``offset`` seconds behind the recorder's."""

    def counted(content, count=None):
        return struct.pack("<BI", 4, len(content) if count is None else count) + content

    def chunk(tag, content):
        return counted(struct.pack("<HI", tag, number) + content)

    words = isinstance(rows[0], str)
    about = {"channel_count": 1 if words else len(rows[0]), "nominal_srate": 0} | about
    about["channel_format"] = "string" if words else "double64"
    header = "".join(f"<{key}>{value}</{key}>" for key, value in about.items())
    values = [counted(r.encode()) if words else np.asarray(r, "<f8").tobytes() for r in rows]
    samples = (struct.pack("<Bd", 8, t - offset) + v for t, v in zip(stamps, values, strict=True))
    return b"".join(
        [
            chunk(2, f"<info>{header}</info>".encode()),
            chunk(3, counted(b"".join(samples), len(rows))),
            chunk(4, struct.pack("<dd", stamps[0] - offset, offset)),
        ]
    )


def xdf_eeg(stamps, rows=SIGNAL.T, number=1, name="Amp"):
    channels = "".join(f"<channel><label>{n}</label><unit>uV</unit></channel>" for n in NAMES)
    about = {"type": "EEG", "nominal_srate": SFREQ, "desc": f"<channels>{channels}</channels>"}
    return xdf_stream(number, stamps, rows, name=name, **about)


def presentation_text(codes=LABELS):
    rows = [["Scenario - arrows"], ["Logfile written - 01/02/2020 10:00:00"], []]
    rows += [["Trial", "Event Type", "Code", "Time", "TTime", "Uncertainty", "Uncertainty"], []]
    for trial, (onset, code) in enumerate(zip(ONSETS, codes, strict=True), 1):
        time = round(1e4 * onset) + 777_000
        rows += [[trial, "Picture", "cross", time - 5000, 0, 1, 1]]
        rows += [[trial, "Picture", code, time, 0, 1, 1], [trial, "Response", 2, time + 4000, 4000]]
    rows += [[], ["Event Type", "Code", "Type", "Response", "RT"], [], ["Picture", "up", "hit"]]
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def eprime_text():
    """Two blocks, whose frames follow their trials'. The third trial has no response."""
    lines = ["*** Header Start ***", "LevelName: Session", "Subject: 1", "*** Header End ***"]

    def frame(level, *fields):
        return [f"Level: {level}", "*** LogFrame Start ***", *fields, "*** LogFrame End ***"]

    for row, (onset, label) in enumerate(zip(ONSETS, LABELS, strict=True)):
        times = [f"Arrow.OnsetTime: {round(1e3 * onset) + 9000}", f"Arrow.RT: {450 * (row != 2)}"]
        lines += frame(3, f"Direction: {label}", *times)
        lines += frame(2, f"Hand: {'ab'[row // 4]}") if row % 4 == 3 else []
    return "\n".join(lines + frame(1, "Experiment: arrows")) + "\n"
