import errno
import io
import time
import wave

import numpy as np
import pytest

from bistable_dl import InputError
from bistable_dl._cache.csvfile import read_csv
from bistable_dl.online import Entry
from bistable_dl.online.log import Log
from bistable_dl.online.tone import Tone


def test_each_row_is_readable_at_once_whatever_a_marker_says(tmp_path):
    log = Log(tmp_path / "log.csv", ["left"])
    names = ["=1+1", 'a,"b"\nc', "ü"]
    for count, name in enumerate(names, 1):
        log.write(Entry(kind="marker", time=np.float64(0.1), event=name, probabilities={"left": 1}))
        table = read_csv(log.path)
        assert table["event"].tolist() == names[:count]
    log.close()
    assert table[["time", "p_left"]].iloc[0].tolist() == [0.1, 1]
    assert "'=1+1" in log.path.read_text(encoding="utf-8")


def test_an_earlier_log_is_never_overwritten(tmp_path):
    (path := tmp_path / "log.csv").write_text("yesterday")
    with pytest.raises(InputError, match="new file"):
        Log(path)
    assert path.read_text() == "yesterday"


def test_a_full_disk_leaves_only_whole_rows(tmp_path):
    class Filling(io.FileIO):
        def write(self, data):
            if self.tell() > len(whole):
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data[:9])

    log = Log(tmp_path / "log.csv")
    log.write(Entry(kind="marker", time=1))
    log.close()
    whole, log._file = log.path.read_bytes(), Filling(log.path, "a")
    with pytest.raises(OSError, match="log cannot grow: No space"):
        log.write(Entry(kind="marker", time=2))
    log.close()
    assert log.path.read_bytes() == whole


def player(folder, name, script):
    (folder / name).write_text(f"#!/bin/sh\n{script}\n")
    (folder / name).chmod(0o755)


def settle(tone, done):
    deadline = time.monotonic() + 20
    while not done() and time.monotonic() < deadline:
        tone.check()
        time.sleep(0.01)
    tone.close()


def test_the_next_player_sounds_the_tone_when_one_fails(tmp_path, monkeypatch):
    heard = tmp_path / "heard.wav"
    player(tmp_path, "paplay", "exit 1")
    player(tmp_path, "aplay", f'/bin/cp "$1" "{heard}"')
    monkeypatch.setenv("PATH", str(tmp_path))
    tone = Tone(bell=pytest.fail)
    tone.play()
    settle(tone, heard.exists)
    with wave.open(str(heard)) as file:
        samples = np.frombuffer(file.readframes(10**6), "<i2")
        freqs = np.fft.rfftfreq(len(samples), 1 / file.getframerate())
    assert freqs[np.abs(np.fft.rfft(samples)).argmax()] == pytest.approx(880)


def test_without_a_player_the_bell_rings_once_for_a_burst_of_alerts(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    rings = []
    tone = Tone(lambda: rings.append(1))
    tone.play()
    tone.play()
    tone.close()
    assert rings == [1]
