"""Command-line overrides: Hydra's grammar, with sweeps expanded and typos caught."""

import itertools
from collections.abc import Sequence
from functools import lru_cache

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override as HydraOverride
from hydra.errors import HydraException

from bistable_dl.errors import InputError
from bistable_dl.training.presets.choosing import is_preset
from bistable_dl.training.presets.keys import Setting
from bistable_dl.training.presets.sections import LISTS, SECTIONS

GROUPS = (*SECTIONS, "experiment", "published")


class Override(Setting):
    """One argument of the command line, with one value."""

    @property
    def is_for_hydra(self) -> bool:
        """Whether it chooses one file for Hydra to compose, or changes Hydra's own settings."""
        if self.key in SECTIONS:
            return self.key not in LISTS and is_preset(self.value)
        return self.key in GROUPS or self.key.startswith(("hydra.", "hydra/"))


def _parse(text: str) -> HydraOverride:
    hydra = GlobalHydra.instance()
    loader = hydra.config_loader() if hydra.is_initialized() else None
    return OverridesParser.create(loader).parse_overrides([text])[0]


@lru_cache(maxsize=4096)
def alternatives(text: str) -> tuple[Override, ...]:
    """Parse one argument into its single value, or into each value of its sweep."""
    head, equals, value = text.partition("=")
    key, prefix = head.lstrip("+~"), head[:1] if head[:1] in ("+", "~") else ""
    if not key or not (equals or prefix == "~"):
        raise InputError(f"{text!r} is not of the form key=value, such as model=eegnet.")
    if key in GROUPS and prefix == "+":  # every group is in the defaults list already
        head, text = key, text.lstrip("+")
    try:
        parsed = _parse(text)
        if parsed.is_interval_sweep():
            raise InputError(f"{text}: for a continuous range, use search=optuna.")
        if parsed.is_sweep_override():
            texts = [f"{head}={one}".replace("\\:", ":") for one in parsed.sweep_string_iterator()]
            return tuple(Override(key, _parse(one).value(), one, prefix) for one in texts)
        return (Override(key, parsed.value(), text, prefix),)
    except HydraException as error:
        if value[:1] in "[{'\"" or value.startswith(("range(", "choice(", "glob(")):
            raise InputError(
                f"{text} cannot be read: {str(error).splitlines()[0]}. Write a list as "
                "'key=[1,2]' and a mapping as 'key={left:T1,right:T2}', and put double quotes "
                "around items with spaces or punctuation."
            ) from error
        # A path or pattern with characters outside Hydra's grammar means itself.
        values = value.split(",") if key in SECTIONS else [value]
        return tuple(Override(key, one, f"{head}={one}", prefix) for one in values)


def expand(arguments: Sequence[str]) -> tuple[list[list[Override]], list[str]]:
    """Return each combination of overrides, and the keys that vary. A later key wins."""
    by_key: dict[str, tuple[Override, ...]] = {}
    for argument in arguments:
        if not (options := alternatives(argument)):
            raise InputError(f"{argument} has no values.")
        by_key.pop(options[0].key, None)
        by_key[options[0].key] = options
    swept = [key for key, options in by_key.items() if len(options) > 1]
    return [list(combination) for combination in itertools.product(*by_key.values())], swept
