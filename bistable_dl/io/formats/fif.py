"""FIF: continuous or epoched by its content, and the parts of a split file."""

from __future__ import annotations

import gzip
import re
import struct
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import mne
from mne.io.constants import FIFF

from bistable_dl.errors import InputError
from bistable_dl.io.opened import Opened, false_claim, while_unchanged
from bistable_dl.io.recording import ReadOptions

_RAW_BLOCKS = {FIFF.FIFFB_RAW_DATA, FIFF.FIFFB_CONTINUOUS_DATA, FIFF.FIFFB_IAS_RAW_DATA}
_LINK_TAGS = (FIFF.FIFF_REF_ROLE, FIFF.FIFF_REF_FILE_NUM)


@dataclass(frozen=True)
class _Outline:
    """A file's kinds of block, its next part's name or number, and a tag that runs off its end."""

    blocks: frozenset[int]
    next_part: str | int | None = None
    overrun: int = 0


@while_unchanged(4096)
def _outline(path: Path) -> _Outline:
    zipped, end = path.suffix.lower() == ".gz", path.stat().st_size
    blocks: set[int] = set()
    role: int | None = None
    next_part: str | int | None = None
    jumps: set[int] = set()
    try:
        with gzip.open(path) if zipped else path.open("rb", buffering=0) as file:
            while len(head := file.read(16)) == 16:
                kind, _, size, following = struct.unpack(">iiii", head)
                here = file.tell()
                if here == 16 and kind != FIFF.FIFF_FILE_ID:
                    break
                if size < 0 or (not zipped and here + size > end):
                    return _Outline(frozenset(blocks), overrun=here + abs(size))
                if size == 4 and kind in (FIFF.FIFF_BLOCK_START, *_LINK_TAGS):
                    value = int.from_bytes(file.read(4), "big", signed=True)
                    if kind == FIFF.FIFF_BLOCK_START:
                        blocks.add(value)
                        role = None
                    elif kind == FIFF.FIFF_REF_ROLE:
                        role = value
                    elif role == FIFF.FIFFV_ROLE_NEXT_FILE and next_part is None:
                        next_part = value
                elif kind == FIFF.FIFF_REF_FILE_NAME and role == FIFF.FIFFV_ROLE_NEXT_FILE:
                    next_part = PureWindowsPath(file.read(size).decode("latin-1")).name
                # A tag that was added in place lies at the end, and points back.
                if following == FIFF.FIFFV_NEXT_NONE:
                    break
                if following in jumps:
                    raise InputError(f"{path} is damaged: its tags run in a circle. Copy it again.")
                jumps |= {following} if following > 0 else set()
                file.seek(following if following > 0 else here + size)
    except (EOFError, gzip.BadGzipFile):
        return _Outline(frozenset())
    return _Outline(frozenset(blocks), next_part)


def holds_signals(path: Path) -> bool:
    """Tell recordings from averages, transforms and the like. A damaged file counts as one."""
    outline = _outline(path)
    if outline.blocks & {*_RAW_BLOCKS, FIFF.FIFFB_MNE_EPOCHS} or outline.overrun:
        return True
    if re.search(r"(raw|raw_t?sss|epo|[-_]meg|[-_]i?eeg)\.fif", path.name):
        return True
    return not outline.blocks and not path.name.endswith(("trans.fif", "fiducials.fif"))


def parts(path: Path) -> list[Path]:
    """Return a recording's files in order, from this one on."""
    chain = [path]
    while (link := _outline(chain[-1]).next_part) is not None:
        following = path.with_name(link if isinstance(link, str) else f"{path.stem}-{link}.fif")
        if following in chain or not following.is_file():
            raise InputError(
                f"{chain[-1]} continues in {following.name}, which is not beside it. The parts of "
                "a split FIF file must keep the names they were saved under: restore that one."
            )
        chain.append(following)
    return chain


def open_fif(path: Path, options: ReadOptions, part: int | None) -> Opened:
    for file in parts(path):
        if overrun := _outline(file).overrun:
            raise false_claim(file, "more data", overrun, file.stat().st_size)
    blocks = _outline(path).blocks
    if FIFF.FIFFB_MNE_EPOCHS in blocks:
        epochs = mne.read_epochs(path, preload=False)
        return Opened(epochs, typed=set(range(len(epochs.ch_names))))
    if blocks and not blocks & _RAW_BLOCKS:
        raise InputError(f"{path} holds neither a continuous recording nor epochs.")
    opened = Opened(mne.io.read_raw_fif(path, allow_maxshield="yes"))
    opened.typed = set(range(len(opened.signals.ch_names)))
    if FIFF.FIFFB_IAS_RAW_DATA in blocks:
        opened.notes.append("Recorded with active shielding, and not yet through MaxFilter.")
    return opened
