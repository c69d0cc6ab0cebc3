"""Left or right Necker cube, from EEG (Hramov et al. 2017)."""

from datamodules.base import StudyDataModule


class NeckerEEGDataModule(StudyDataModule):
    """Takes the keys of ``data=necker_eeg``. Simulated unless ``path`` is given."""

    kind = "necker_eeg"
