"""Where the YAML presets are."""

from importlib import resources
from pathlib import Path


def conf_folder() -> Path:
    """Return ``conf/``: beside the package in a checkout, inside it once installed."""
    beside = Path(__file__).resolve().parent.parent / "conf"
    if (beside / "config.yaml").is_file() and (beside.parent / "train.py").is_file():
        return beside
    return Path(str(resources.files("bistable_dl"))) / "conf"
