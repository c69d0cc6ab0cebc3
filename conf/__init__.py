"""The YAML presets. Installed as ``bistable_dl.conf``."""
