"""The feedback tone, played by the system's own player so that the monitor never waits."""

from __future__ import annotations

import math
import shutil
import subprocess
import tempfile
import time
import wave
from collections.abc import Callable
from pathlib import Path

import numpy as np

PLAYERS = ("afplay", "pw-play", "paplay", "aplay")
PITCH, SECONDS, RATE = 880.0, 0.2, 22050
_SHORTEST_PAUSE = 1.0


def write_tone(path: Path) -> None:
    t = np.arange(round(SECONDS * RATE)) / RATE
    fade = np.clip(np.minimum(t, SECONDS - t) / 0.01, 0, 1)  # against clicks
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, RATE, 0, "NONE", ""))
        file.writeframes((16000 * fade * np.sin(2 * np.pi * PITCH * t)).astype("<i2").tobytes())


class Tone:
    """Uses the first player that has not failed, and ``bell`` when there is none."""

    def __init__(self, bell: Callable[[], object]) -> None:
        self.players = [path for name in PLAYERS if (path := shutil.which(name))]
        self._bell, self._last = bell, -math.inf
        self._playing: subprocess.Popen[bytes] | None = None
        self._folder = tempfile.TemporaryDirectory(prefix="bistable-dl-")
        self._path = Path(self._folder.name, "tone.wav")
        write_tone(self._path)

    def play(self) -> None:
        if time.monotonic() - self._last >= _SHORTEST_PAUSE and self._playing is None:
            self._last = time.monotonic()
            self._start()

    def _start(self) -> None:
        while self.players:
            try:
                self._playing = subprocess.Popen(
                    [self.players[0], self._path],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                return
            except OSError:
                del self.players[0]
        self._bell()

    def check(self) -> None:
        """Call often. If a player failed or hangs, the next one sounds the tone in its place."""
        if self._playing is None:
            return
        if self._playing.poll() is None:
            if time.monotonic() - self._last > 3:
                self._playing.kill()
            return
        failed, self._playing = self._playing.returncode != 0, None
        if failed:
            del self.players[0]
            self._last = time.monotonic()
            self._start()

    def close(self) -> None:
        if self._playing is not None:
            try:
                self._playing.wait(1)
            except subprocess.TimeoutExpired:
                self._playing.kill()
                self._playing.wait()
        self._folder.cleanup()
