from .base import StudyDataModule as StudyDataModule
from .meg_imagery import MEGImageryDataModule as MEGImageryDataModule
from .meg_switch import MEGSwitchDataModule as MEGSwitchDataModule
from .necker_eeg import NeckerEEGDataModule as NeckerEEGDataModule
from .physionet import PhysioNetDataModule as PhysioNetDataModule
from .recordings import RecordingsDataModule as RecordingsDataModule
