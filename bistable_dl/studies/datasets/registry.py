"""The fixed table from a study's name to its class. Nothing is imported by a name in a file."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from bistable_dl.errors import InputError, check_choice, suggestion
from bistable_dl.studies.base import Recordings, Study
from bistable_dl.studies.datasets.moabb import MOABB
from bistable_dl.studies.datasets.paradigms import Alertness, MEGImagery, MEGSwitch, NeckerEEG
from bistable_dl.studies.datasets.physionet import PhysioNet

KINDS: dict[str, type[Study]] = {
    study.kind: study
    for study in (Recordings, NeckerEEG, MEGImagery, MEGSwitch, Alertness, PhysioNet, MOABB)
}


def make_study(kind: Any, values: Mapping[str, Any], owner: str) -> Study:
    """Build a study from its ``data=`` name and keys. ``owner`` is what messages blame."""
    check_choice(f"{owner}: data", kind, KINDS)
    known = [field.name for field in dataclasses.fields(KINDS[kind])]
    for key in values:
        if key not in known:
            raise InputError(
                f"{owner} has the key {key!r}, which data={kind} has not.{suggestion(key, known)}"
            )
    return KINDS[kind](**values)
