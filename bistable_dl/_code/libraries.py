"""Which code is a user's own, and which is a library that counts by its name."""

import site
import sys
import sysconfig
from functools import cache
from pathlib import Path

OURS = frozenset({"bistable_dl", "datamodules"})
# These stay libraries when they run from a checkout, because we exchange objects with them.
_STACK = frozenset({"braindecode", "mne", "moabb", "pyriemann", "pytorch_lightning", "sklearn"})


@cache
def _library_folders() -> tuple[Path, ...]:
    paths = sysconfig.get_paths()
    folders = [paths["stdlib"], paths["purelib"], paths["platlib"], *site.getsitepackages()]
    return tuple(Path(folder).resolve() for folder in folders)


def is_library_name(module: str) -> bool:
    top = module.partition(".")[0]
    return top in sys.stdlib_module_names or top in OURS or top in _STACK or top == "torch"


@cache
def is_installed(file: str) -> bool:
    path = Path(file).resolve()
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(
        path.is_relative_to(folder) for folder in _library_folders()
    )


def is_own_module(name: str | None) -> bool:
    """Whether an imported module is a user's: a script, a notebook, or a file not installed."""
    if name is None or name == "__main__":
        return True
    if is_library_name(name):
        return False
    if (module := sys.modules.get(name)) is None:  # made by exec, or by a library at run time
        return name.partition(".")[0] not in sys.modules
    file = getattr(module, "__file__", None)
    return isinstance(file, str) and file.endswith(".py") and not is_installed(file)
