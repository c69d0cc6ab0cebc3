"""Transition or maintenance of a percept, from MEG (Sen et al. 2019)."""

from datamodules.base import StudyDataModule


class MEGSwitchDataModule(StudyDataModule):
    """Takes the keys of ``data=meg_switch``. Simulated unless ``path`` is given."""

    kind = "meg_switch"
