"""Any study on disk."""

from datamodules.base import StudyDataModule


class RecordingsDataModule(StudyDataModule):
    """Takes the keys of ``data=recordings``. It needs ``path``, and usually ``classes``."""

    kind = "recordings"
