"""Which datamodule feeds the fits on a study."""

from bistable_dl.studies import Study
from datamodules.base import StudyDataModule
from datamodules.meg_imagery import MEGImageryDataModule
from datamodules.meg_switch import MEGSwitchDataModule
from datamodules.necker_eeg import NeckerEEGDataModule
from datamodules.physionet import PhysioNetDataModule
from datamodules.recordings import RecordingsDataModule

_KINDS = {
    module.kind: module
    for module in (
        MEGImageryDataModule,
        MEGSwitchDataModule,
        NeckerEEGDataModule,
        PhysioNetDataModule,
        RecordingsDataModule,
    )
}


def datamodule_class(study: Study | None) -> type[StudyDataModule]:
    """Return the study's own class, or the base class if it has none."""
    return _KINDS.get(getattr(study, "kind", ""), StudyDataModule)
