"""Altered copies of a study's trials, on which an honest result should vanish."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import mne
import numpy as np
from numpy.typing import NDArray

from bistable_dl.errors import InputError
from bistable_dl.evaluation.audit.findings import NotApplicableError
from bistable_dl.evaluation.protocols import rows as splits
from bistable_dl.io.channel_names import standard_name
from bistable_dl.io.channels import REGIONS, channel_positions, resolve_channels
from bistable_dl.training.decoder import Decoder, FitContext, FittedDecoder
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from bistable_dl.studies import Study

Load = Callable[["Study"], Trials]
SHORTEST_WINDOW = 0.1
_EYE_NAMES = re.compile(r"Fp[12z]|(AF|F)([789]|10)")
_RIGHT_EYE = np.array([0.032, 0.075, -0.01])  # metres, in head coordinates


def _changed(study: Study, **keys: Any) -> Study:
    """Return the study with other keys. What to reject was settled on the original trials."""
    keys |= {"reject": None, "artifacts": None}
    members = study.members()
    if list(members) == [""]:
        return dataclasses.replace(study, **keys)
    inner = {name: dataclasses.replace(member, **keys) for name, member in members.items()}
    outer = {name: getattr(study, name) for name in ("same_subjects", "where", "condition")}
    return type(study)(**{"studies": inner, **outer})


def _same_trials(other: Trials, trials: Trials) -> Trials:
    kept = other.table["trial"].isin(trials.table["trial"]).to_numpy()
    if 2 * kept.sum() < len(trials):
        raise NotApplicableError(f"Only {kept.sum()} of the {len(trials)} trials allow it.")
    return other.select(kept)


def _beside_the_eyes(trials: Trials) -> list[str]:
    """Choose among the frontal channels by 10-05 name, or else take the third nearest the eyes."""
    try:
        frontal = resolve_channels(trials.info, "frontal")
    except InputError:
        return []
    if all(REGIONS["frontal"].fullmatch(standard_name(name)) for name in frontal):
        return [name for name in frontal if _EYE_NAMES.fullmatch(standard_name(name))]
    x, y, z = channel_positions(trials.info)[[trials.ch_names.index(name) for name in frontal]].T
    distances = np.linalg.norm(np.column_stack([np.abs(x), y, z]) - _RIGHT_EYE, axis=1)
    limit = np.sort(distances)[min(len(frontal), max(4, len(frontal) // 3)) - 1]
    return [name for name, far in zip(frontal, distances > limit, strict=True) if not far]


def frontal_trials(trials: Trials, study: Study | None, load: Load) -> Trials:
    """Keep the channels beside the eyes, reading them anew if the configuration left them out."""
    if study is not None and len(_beside_the_eyes(trials)) < 4:
        with suppress(InputError):
            frontal = _same_trials(load(_changed(study, channels="frontal")), trials)
            trials = max(trials, frontal, key=lambda given: len(_beside_the_eyes(given)))
    if not (names := _beside_the_eyes(trials)):
        raise NotApplicableError("No channel is known to lie beside the eyes (Fp1, Fp2, F7, F8).")
    if study is not None and any(member.align for member in study.members().values()):
        # Alignment mixes all the channels that it is given into each.
        return _same_trials(load(_changed(study, channels=names)), trials)
    return trials.pick(names)


def eog_trials(trials: Trials, study: Study | None, load: Load) -> Trials:
    """Return the EOG alone, without the corrections that would remove it."""
    absent = "No channel is typed as EOG; if some are EOG, name them in data.eog."
    if study is None:
        types = zip(trials.ch_names, trials.info.get_channel_types(), strict=True)
        if names := [name for name, kind in types if kind == "eog"]:
            return trials.pick(names)
        raise NotApplicableError("These trials have no EOG channel.")
    try:
        eog = load(_changed(study, channels="eog", ocular=None, ica=None, reference=None))
    except InputError as error:
        raise NotApplicableError(absent) from error
    return _same_trials(eog, trials)


def other_ocular_trials(trials: Trials, study: Study | None, load: Load) -> tuple[str, Trials]:
    """Return the way of ocular correction that the study does not use, and the trials by it."""
    used = {member.ocular for member in study.members().values()} - {None} if study else set()
    if study is None or not used:
        raise NotApplicableError("These trials have no ocular correction (data.ocular).")
    ocular = "orthogonal" if used == {"recording"} else "recording"
    try:
        return ocular, _same_trials(load(_changed(study, ocular=ocular)), trials)
    except InputError as error:
        raise NotApplicableError("Not every recording has EOG channels to correct by.") from error


def unsmeared_trials(trials: Trials, study: Study | None, load: Load, end: float) -> Trials:
    """Return the trials prepared so that nothing after ``end`` seconds reaches what is before."""
    if study is None:
        return trials
    # Corrections within a trial, as of the EOG or the baseline, draw on all of it.
    shorter = [] if any(member.step for member in study.members().values()) else [{"tmax": end}]
    for keys in [*shorter, {}]:
        with suppress(InputError):
            return _same_trials(load(_changed(study, phase="causal", **keys)), trials)
    return trials


def smear(study: Study | None) -> float:
    """Return about how many seconds a zero-phase high-pass filter carries a wave back in time."""
    members = study.members().values() if study else ()
    edges = [member.band[0] for member in members if member.band and member.phase == "zero"]
    return max((min(1 / edge, 2.0) for edge in edges if edge), default=0.0)


def _room_before(trials: Trials) -> float:
    """Return the seconds that nine trials in ten have from the last one's end to their event."""
    events = trials.table.drop_duplicates("group").sort_values("onset")
    gaps = events.groupby(["subject", "recording"])["onset"].diff().dropna()
    end = trials.tmin + trials.n_times / trials.sfreq
    return float(gaps.quantile(0.1)) - end if len(gaps) else np.inf


def before_event_trials(trials: Trials, study: Study | None, load: Load) -> Trials:
    """Return windows that end at the event, as long as the trials' if there is room."""
    duration = trials.n_times / trials.sfreq
    if study is not None and any(member.step for member in study.members().values()):
        raise NotApplicableError("The trials are windows of longer spans (data.step), not events.")
    if (trials.table.groupby("group")["label"].nunique() > 1).any():
        raise NotApplicableError("The time before the event is itself one of the classes.")
    if trials.tmin + duration <= 1e-9:
        raise NotApplicableError("The trials already end before the event, by design.")
    if study is None:
        before = int((trials.times < -1e-9).sum())
        if before < SHORTEST_WINDOW * trials.sfreq:
            raise NotApplicableError("These trials hold no signal from before the event.")
        return trials.with_data(trials.data[..., :before])
    length = np.floor(min(duration, _room_before(trials)) * trials.sfreq + 1e-6) / trials.sfreq
    if length < min(SHORTEST_WINDOW, duration):
        raise NotApplicableError("Trials follow one another with no quiet time between them.")
    # A zero-phase filter would smear the response to the event back into this window.
    baseline = None if study.baseline is None else "mean"
    keys = {"tmax": 0.0, "phase": "causal", "baseline": baseline}
    # Files of epochs hold only so much before the event, so shorter windows are tried too.
    shorter = {
        w for w in (-trials.tmin, 0.5, 0.2, SHORTEST_WINDOW) if SHORTEST_WINDOW <= w < length
    }
    for window in [float(length), *sorted(shorter, reverse=True)]:
        try:
            return _same_trials(load(_changed(study, tmin=-window, **keys)), trials)
        except InputError as error:
            reason = str(error).partition(". Change ")[0].rstrip(".")
    raise NotApplicableError(f"No window before the event can be cut ({reason}).")


def with_values(trials: Trials, values: NDArray[np.float64]) -> Trials:
    """Replace the signals with ``(trials, columns)`` numbers, for ``TableForest``."""
    info = mne.create_info(values.shape[1], trials.sfreq, verbose="error")
    return trials.with_data(values[..., None], info)


def with_positions_in_time(trials: Trials) -> Trials:
    """Replace the signals with where each trial lies in the study."""
    table = trials.table
    places = np.zeros((len(table), 6))
    count = 0
    for rows in splits.by_value(table, np.arange(len(table)), "subject").values():
        for run, recording in enumerate(splits.by_value(table, rows, "recording").values()):
            groups = splits.groups_in_time(table, recording)
            count += 1
            for index, group in enumerate(groups):
                turn = index % len(trials.classes)
                places[group] = count, run, index, index / len(groups), turn, index % 2
    return with_values(trials, places)


class _FittedForest(FittedDecoder):
    def __init__(self, forest: Any) -> None:
        super().__init__()
        self.forest = forest

    def predict_proba(self, trials: Trials) -> NDArray[np.float64]:
        return np.asarray(self.forest.predict_proba(trials.data[..., 0]))

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        raise InputError("The audit's own forest cannot be saved.")

    @classmethod
    def from_state(cls, values: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Self:
        raise InputError("The audit's own forest cannot be loaded.")


@dataclass(frozen=True, kw_only=True)
class TableForest(Decoder):
    """Trees on ``with_values``. In positions they find blocks, alternation and shared sequences."""

    def fit(
        self, train: Trials, validation: Trials | None = None, context: FitContext | None = None
    ) -> FittedDecoder:
        from sklearn.ensemble import ExtraTreesClassifier

        seed = (context or FitContext()).seed
        forest = ExtraTreesClassifier(40, min_samples_leaf=3, max_features=None, random_state=seed)
        return _FittedForest(forest.fit(train.data[..., 0], train.y))
