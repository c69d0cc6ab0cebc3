"""Train and compare single-trial EEG and MEG decoders."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

__version__ = "0.1.0"

if TYPE_CHECKING:
    from bistable_dl.errors import InputError as InputError
    from bistable_dl.trials import Trials as Trials

__getattr__, __dir__, __all__ = lazy_exports(
    __name__, {"errors": ["InputError"], "trials": ["Trials"]}
)
