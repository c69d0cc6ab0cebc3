"""Folders that the simulator writes: made whole or not at all, and recognised afterwards."""

import json
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bistable_dl.errors import InputError

GENERATOR = "bistable-dl simulate"


def is_simulated(path: str | Path) -> bool:
    """Whether a file, folder or glob pattern lies in a study that ``write_bids`` wrote."""
    place = Path(path).expanduser().absolute()
    for folder in (place, *place.parents):
        try:
            description = json.loads((folder / "dataset_description.json").read_bytes())
            return any(tool["Name"] == GENERATOR for tool in description["GeneratedBy"])
        except OSError:
            continue
        except (ValueError, LookupError, TypeError):
            return False
    return False


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder whose content moves into the empty ``folder`` once it is whole."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} already exists and is not an empty folder. Choose a new one.")
    draft = folder / f".tmp-{uuid.uuid4().hex[:12]}"
    draft.mkdir(parents=True)
    try:
        yield draft
        for child in sorted(draft.iterdir()):
            child.rename(folder / child.name)
    finally:
        shutil.rmtree(draft)
