"""Studies: recordings, and the settings that turn them into trials. None imports torch."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from bistable_dl.studies.base import Recordings as Recordings
    from bistable_dl.studies.base import Study as Study
    from bistable_dl.studies.combined import Combined as Combined
    from bistable_dl.studies.moabb import MOABB as MOABB
    from bistable_dl.studies.paradigms import Alertness as Alertness
    from bistable_dl.studies.paradigms import MEGImagery as MEGImagery
    from bistable_dl.studies.paradigms import MEGSwitch as MEGSwitch
    from bistable_dl.studies.paradigms import NeckerEEG as NeckerEEG
    from bistable_dl.studies.physionet import PhysioNet as PhysioNet

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "base": ["Recordings", "Study"],
        "combined": ["Combined"],
        "moabb": ["MOABB"],
        "paradigms": ["Alertness", "MEGImagery", "MEGSwitch", "NeckerEEG"],
        "physionet": ["PhysioNet"],
    },
)
