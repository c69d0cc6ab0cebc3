"""PhysioNet's motor imagery EEG (Schalk et al. 2004)."""

from datamodules.base import StudyDataModule


class PhysioNetDataModule(StudyDataModule):
    """Takes the keys of ``data=physionet``. Downloaded unless ``path`` is given."""

    kind = "physionet"
