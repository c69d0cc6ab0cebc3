"""Subject, session and run, as paths give them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePath

from bistable_dl.errors import InputError, listing
from bistable_dl.io.recording import check_pattern

Ids = dict[str, str]

_START = r"(?<![A-Za-z0-9])"
_SUBJECT = re.compile(rf"{_START}sub-([A-Za-z0-9]+)")
_OWN_FOLDER = re.compile(
    r"/sub-([A-Za-z]*\d[A-Za-z0-9]*)(?:[/_].*)?$|/sub-([A-Za-z]+)(?:/ses-\w+|/(?:i?eeg|meg))+$"
)
_SESSION = re.compile(rf"{_START}(?:ses-([A-Za-z0-9]+)|(?i:ses|sess|session)[-_ ]?(\d+))")
_RUN = re.compile(rf"{_START}(?:run-([A-Za-z0-9]+)|(?i:run)[-_ ]?(\d+))|(?<=\d)R(\d+)")
_REPEAT = re.compile(
    r"[-_. ]?(?:(?<![A-Za-z])(?i:(?P<session>ses|sess|session|day|visit|night)|run|block|part)"
    r"|(?<=\d)[-_ ]?[Rr])[-_ ]?(?P<number>\d+)"
)
_LONG_ID = re.compile(r"(?<![a-z])(sub|subj|subject|participant|pp|vp)[-_ ]?\d+", re.IGNORECASE)
_SHORT_ID = re.compile(r"(?<![a-z0-9])[sp][-_]?\d+", re.IGNORECASE)
_NO_PERSON = re.compile(
    r"pre|post|before|after|baseline|rest|task|train(ing)?|test(ing)?|val|eval|raw|data|eeg|meg|"
    r"edf|(pre)?processed|recordings|subjects|participants|patients?|controls?|healthy|left|right|"
    r"(eyes.?)?(open|closed)",
    re.IGNORECASE,
)
# What may be the person in a path, as in A01T, day/S01, anna_2, anna2 and B0102T.
_PERSON_IN_PATH = (
    "^([A-Za-z]*[-_]?[0-9]+)[^0-9/]",
    "/([SsPp][-_]?[0-9]+)",
    "^([A-Za-z]+)[-_ ]",
    "^([A-Za-z][a-z][a-z]+)[0-9]",
    "^([A-Za-z]+[0-9][0-9])[0-9][0-9][A-Za-z]",
)


def is_hidden(name: str) -> bool:
    """Tell what macOS, Excel, NAS boxes and version control leave among people's files."""
    return name.startswith((".", "~$")) or name in ("__MACOSX", "$RECYCLE.BIN", "@eaDir")


def stem_of(path: PurePath) -> str:
    return PurePath(path.name.removesuffix(".gz")).stem


def bare_stem(path: PurePath) -> str:
    """Return a recording's stem without the ending that MNE or BIDS asks for."""
    return re.sub(r"(?<=.)[-_](raw|eeg|meg|epo)$", "", stem_of(path))


def _last(pattern: re.Pattern[str], text: str) -> str:
    matches = list(pattern.finditer(text))
    return matches[-1][matches[-1].lastindex or 0] if matches else ""


def identify(path: Path, root: Path, pattern: str | None = None) -> Ids:
    """Return the ``subject``, ``session`` and ``run`` of a recording below ``root``."""
    relative = path.relative_to(root)
    text = relative.as_posix()
    fallback = relative.parts[0] if len(relative.parts) > 1 else stem_of(path)
    # data.path may be inside one subject's folder, but a "sub-study" above it is no subject.
    above = _OWN_FOLDER.search(root.absolute().as_posix())
    ids = {
        "subject": _last(_SUBJECT, text) or (above[1] or above[2] if above else fallback),
        "session": _last(_SESSION, text),
        "run": _last(_RUN, text),
    }
    if pattern is None:
        return ids
    check_pattern("data.subject_pattern", pattern)
    match = _search(pattern, path, root)
    named = {
        key: value for key, value in (match.groupdict() if match else {}).items() if key in ids
    }
    if match and "subject" not in named:
        plain = set(range(1, match.re.groups + 1)) - set(match.re.groupindex.values())
        if plain or not named:
            named["subject"] = match[min(plain, default=0)]
    if not match or not named.get("subject", True):
        raise InputError(
            f"data.subject_pattern={pattern!r} finds no subject in {text}. Its first group, or the "
            "group named subject, must match in every recording's path."
        )
    return ids | {key: value or "" for key, value in named.items()}


def _search(pattern: str, path: Path, root: Path) -> re.Match[str] | None:
    below = path.relative_to(root).as_posix()
    return re.search(pattern, below) or re.search(pattern, path.absolute().as_posix())


def first_group(pattern: str, path: Path, root: Path) -> str | None:
    """Return a pattern's first group, or all that it matches, in a path below ``root``."""
    match = _search(pattern, path, root)
    return (next(filter(None, match.groups() or [match[0]]), None)) if match else None


def shared_subjects(ids: Mapping[str, Ids]) -> tuple[dict[str, Ids], str]:
    """Join the recordings whose names show one person, and say so, or say what is in doubt.

    ``ids`` are those that ``identify`` found, by path. Where no two subjects would be joined
    they stay as they are, however they are spelled.
    """
    people = {own["subject"] for own in ids.values()}
    parts = {name: [*PurePath(name).parts[:-1], stem_of(PurePath(name))] for name in ids}
    if any(own["subject"] != parts[name][0] for name, own in ids.items()):
        return dict(ids), ""
    for rule in (_without_repeats, _named_subject):
        if not all((found := {name: rule(parts[name]) for name in ids}).values()):
            continue
        pairs = {(found[name], ids[name]["subject"]) for name in ids}
        count = len(set(found.values()))
        joins = len(pairs) > count and (count > 1 or rule is _without_repeats)
        if joins or (count > len(people) and rule is _named_subject and _spelled_out(parts)):
            example = next(iter(ids))
            return {name: _with_repeats(name, ids[name], found[name]) for name in ids}, (
                f"The names show {count} subject{'s' * (count > 1)}, such as {found[example]} for "
                f"{example}. data.subject_pattern overrides this."
            )
    if pattern := likely_subject_pattern(ids):
        return dict(ids), (
            f"The subjects are taken to be {listing(sorted(people), 3)}, but the names look like "
            "several files of each person, which would leak across folds. If so, set "
            f"\"data.subject_pattern='{pattern}'\"."
        )
    if len(ids) > 1 and all(map(_NO_PERSON.fullmatch, people)):
        return dict(ids), (
            f"The subjects are taken to be {listing(sorted(people), 3)}, which may be no people. "
            "data.subject_pattern finds subjects in the paths."
        )
    return dict(ids), ""


def _without_repeats(parts: Sequence[str]) -> str:
    """Return the first folder or stem that is more than a run or session, without those."""
    rests = (_REPEAT.sub("", part).strip("-_. ") for part in parts)
    return next(filter(None, rests), "1")


def _named_subject(parts: Sequence[str]) -> str:
    """Return a ``subject3`` from anywhere, or an ``S03`` from the first folder or the stem."""
    found = _LONG_ID.search("/".join(parts)) or _SHORT_ID.search(parts[0])
    return found[0] if found else ""


def _spelled_out(parts: Mapping[str, Sequence[str]]) -> bool:
    """Tell whether subjects lie below folders that are not subjects, as in ``raw/subject3``."""
    return not any(_SHORT_ID.search(own[0]) or _LONG_ID.search(own[0]) for own in parts.values())


def _with_repeats(name: str, ids: Ids, subject: str) -> Ids:
    found = {"session" if m["session"] else "run": m["number"] for m in _REPEAT.finditer(name)}
    return {key: value or found.get(key, "") for key, value in ids.items()} | {"subject": subject}


def likely_subject_pattern(ids: Mapping[str, Ids]) -> str | None:
    """Return a pattern if an id recurs across subjects, or lies in folders that are no people."""
    if all(_NO_PERSON.fullmatch(own["subject"]) for own in ids.values()):
        pattern = "^[^/]+/((?:[A-Za-z]+[-_](?=[0-9]))?[A-Za-z0-9]+)"
        below = [re.search(pattern, name) for name in ids]
        people = {match[1] for match in below if match}
        if all(below) and len(people) > 1 and all(map(_may_be_person, people)):
            return pattern
    for pattern in _PERSON_IN_PATH:
        matches = {name: re.search(pattern, name) for name in ids}
        pairs = {(match[1], ids[name]["subject"]) for name, match in matches.items() if match}
        found = Counter(person for person, _ in pairs)
        # Two words with many files each are more likely groups, as in patient_1 and control_1.
        least = 2 if all(re.search(r"\d", person) for person in found) else 3
        if all(matches.values()) and len(found) >= least and max(found.values()) > 1:
            return pattern
    return None


def _may_be_person(word: str) -> bool:
    return not (_NO_PERSON.fullmatch(word) or _REPEAT.fullmatch(word))


def same_id(wanted: str, ids: Iterable[str]) -> list[str]:
    """Return the ids that someone who typed ``wanted`` may mean, by the strictest test met.

    ``1`` means ``01`` or ``S001`` only if no id is ``1`` itself.
    """
    ids = list(dict.fromkeys(ids))

    def bare(text: str) -> str:
        return text.lower().removeprefix("sub-")

    def number(text: str) -> int | None:
        match = re.fullmatch(r"\D*(\d+)", text)
        return int(match[1]) if match else None

    def same_number(other: str) -> bool:
        either_plain = bare(wanted).isdecimal() or bare(other).isdecimal()
        return either_plain and number(wanted) == number(other)

    return (
        [other for other in ids if other == wanted]
        or [other for other in ids if bare(other) == bare(wanted)]
        or [other for other in ids if same_number(other)]
    )
