"""Imagined left or right movement, from MEG (Kurkin et al. 2018)."""

from datamodules.base import StudyDataModule


class MEGImageryDataModule(StudyDataModule):
    """Takes the keys of ``data=meg_imagery``. Simulated unless ``path`` is given."""

    kind = "meg_imagery"
