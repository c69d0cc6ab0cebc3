"""How a results folder describes what was fitted: its settings, and a user's code."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.hashing import plain
from bistable_dl._code import Code, codes_in
from bistable_dl.training.decoder import Decoder
from bistable_dl.training.presets.sections import LISTS, PARTS


def id_of(part: object) -> str:
    if isinstance(code := getattr(part, "code", None), Code):
        return code.name
    words = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])"
    return re.sub(words, "_", type(part).__name__).lower()


def sections_of(decoder: Decoder) -> dict[str, Any]:
    """Describe a decoder that was made in a script as the command line's groups would."""
    model = {"id": id_of(decoder), **plain(decoder)}
    sections = {"optimizer": {"id": "none"}, "trainer": {}, "model": model}
    for group in PARTS:
        if not (part := getattr(decoder, group, None)):
            continue
        if group in LISTS and isinstance(steps := getattr(part, "steps", part), list | tuple):
            sections[group] = {id_of(step): plain(step) for step in steps}
        elif dataclasses.is_dataclass(part):
            sections[group] = plain(part)
        else:
            continue
        del model[group]
    return sections


def own_codes(**settings: Any) -> dict[str, Code]:
    """Return the user's code in ``data``, ``model`` and ``protocol``, by config key."""
    found = {}
    for path, code in codes_in(settings):
        words = [word for word in path.split(".") if word not in ("decoder", "steps", "code")]
        if code.is_own:
            found[".".join(words[1:] if words[1:] and words[1] in PARTS else words)] = code
    return found


def keep_code(codes: Mapping[str, Code], folder: Path) -> dict[str, Any]:
    """Copy the source into ``folder``, and return what ``run.json`` says of it."""
    written: dict[str, str] = {}
    for key, code in codes.items():
        copies = code.copies()
        clash = any(written.get(name, text) != text for name, text in copies.items())
        for name, text in copies.items():
            written[f"{key}/{name}" if clash else name] = text
    for name, text in written.items():
        write_text(folder / name, text)
    return {key: {**code.identity(), "source": str(code)} for key, code in codes.items()}
