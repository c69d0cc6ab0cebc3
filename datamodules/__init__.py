"""A LightningDataModule for each paradigm."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from datamodules.base import StudyDataModule as StudyDataModule
    from datamodules.meg_imagery import MEGImageryDataModule as MEGImageryDataModule
    from datamodules.meg_switch import MEGSwitchDataModule as MEGSwitchDataModule
    from datamodules.necker_eeg import NeckerEEGDataModule as NeckerEEGDataModule
    from datamodules.physionet import PhysioNetDataModule as PhysioNetDataModule
    from datamodules.recordings import RecordingsDataModule as RecordingsDataModule

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "base": ["StudyDataModule"],
        "meg_imagery": ["MEGImageryDataModule"],
        "meg_switch": ["MEGSwitchDataModule"],
        "necker_eeg": ["NeckerEEGDataModule"],
        "physionet": ["PhysioNetDataModule"],
        "recordings": ["RecordingsDataModule"],
    },
)
