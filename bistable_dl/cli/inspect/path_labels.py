"""Guessing the classes of recordings that have no events, from their files' and folders' names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from bistable_dl.io.recording import Source

MOST_CLASSES = 8


def likely_label_pattern(sources: Sequence[Source]) -> str | None:
    """Return a pattern for the word of the paths that takes a few values, each for several people.

    Words come before numbers, which are as often runs.
    """
    split = [re.split(r"([-_./ ]+)", source.name) for source in sources]
    people = {source.subject for source in sources}
    found = []
    shortest = min(map(len, split))
    for place in [*range(0, shortest - 1, 2), *range(-3, -shortest - 1, -2)]:
        words = [parts[place] for parts in split]
        holders = Counter(
            word for word, _ in {(w, s.subject) for w, s in zip(words, sources, strict=True)}
        )
        if not 2 <= len(holders) <= MOST_CLASSES or min(holders.values()) < min(2, len(people)):
            continue
        before = "^" if place % len(split[0]) == 0 else split[0][place - 1][-1]
        marks = ("[.]" if mark == "." else mark for mark in (before, split[0][place + 1][0]))
        pattern = f"({'|'.join(map(re.escape, sorted(holders)))})".join(marks)
        matches = [re.search(pattern, source.name) for source in sources]
        if [match and match[1] for match in matches] == words:
            found.append((any(re.search(r"\d", word) for word in holders), pattern))
    return min(found, key=lambda pair: pair[0])[1] if found else None
