"""The built-in studies, entered under their ``data=`` names when ``studies`` is imported."""

from bistable_dl.studies.base import KINDS, Recordings
from bistable_dl.studies.base import make_study as make_study
from bistable_dl.studies.datasets.moabb import MOABB
from bistable_dl.studies.datasets.paradigms import Alertness, MEGImagery, MEGSwitch, NeckerEEG
from bistable_dl.studies.datasets.physionet import PhysioNet

KINDS.update(
    (study.kind, study)
    for study in (Recordings, NeckerEEG, MEGImagery, MEGSwitch, Alertness, PhysioNet, MOABB)
)
