"""Subject, session and run, as paths give them."""

import re
from collections.abc import Iterable
from pathlib import Path, PurePath

from bistable_dl.errors import InputError

_START = r"(?<![A-Za-z0-9])"
_SUBJECT = re.compile(rf"{_START}sub-([A-Za-z0-9]+)")
_OWN_FOLDER = re.compile(
    r"/sub-([A-Za-z]*\d[A-Za-z0-9]*)(?:[/_].*)?$|/sub-([A-Za-z]+)(?:/ses-\w+|/(?:i?eeg|meg))+$"
)
_SESSION = re.compile(rf"{_START}(?:ses-([A-Za-z0-9]+)|(?i:ses|sess|session)[-_ ]?(\d+))")
_RUN = re.compile(rf"{_START}(?:run-([A-Za-z0-9]+)|(?i:run)[-_ ]?(\d+))|(?<=\d)R(\d+)")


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


def identify(path: Path, root: Path, pattern: str | None = None) -> dict[str, str]:
    """Return the ``subject``, ``session`` and ``run`` of a recording below ``root``."""
    relative = path.relative_to(root)
    text, whole = relative.as_posix(), path.absolute().as_posix()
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
    try:
        match = re.search(pattern, text) or re.search(pattern, whole)
    except re.error as error:
        raise InputError(
            f"data.subject_pattern={pattern!r} is not a regular expression: {error}."
        ) from error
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
