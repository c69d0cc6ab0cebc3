"""From presets and keys to the library's objects, for the command line and for scripts alike."""

from bistable_dl.training.presets.decoders import make_decoder
from bistable_dl.training.presets.files import preset_names

__all__ = ["make_decoder", "preset_names"]
