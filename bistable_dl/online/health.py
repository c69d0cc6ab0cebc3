"""Whether a live signal is flowing, late or stalled."""

from __future__ import annotations

LATE = 1.0
STALLED = 2.0


class Health:
    """Reports each change of a connected signal's state once. Times are on the local clock."""

    def __init__(self, now: float) -> None:
        self._state, self._heard = "flowing", now

    def update(self, now: float, newest: float | None) -> tuple[str, str] | None:
        """Take the newest stamp that has just come, if any; return a new (state, explanation)."""
        if newest is None:
            if now - self._heard <= STALLED:
                return None
            state, words = "stalled", f"has sent nothing for {now - self._heard:.1f} s; waiting"
        else:
            self._heard, lag = now, now - newest
            # Half the limit on the way back, so that a lag near it does not flood the log.
            limit = LATE if self._state == "flowing" else LATE / 2
            if lag > limit:
                state, words = "late", f"is arriving {lag:.1f} s late"
            elif lag < -limit:
                state = "ahead"
                words = f"is stamped {-lag:.1f} s ahead of the LSL clock, so markers will not match"
            else:
                state, words = "flowing", "is on time again"
        if state == self._state:
            return None
        self._state = state
        return state, words
