"""A methods paragraph, written from the configurations and records of a leaderboard."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bistable_dl._viz.text import capitalised, counted, setting, spoken
from bistable_dl.results.claims.leaks import leaks_of
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.entry import Entry
from bistable_dl.results.comparison.leaderboards import Board, grouped
from bistable_dl.stats import Dependence
from bistable_dl.trials import natural_key

_MODELS = {
    "rms_mlp": "a perceptron applied to each time sample, with a root-mean-square output",
    "timed_mlp": "a perceptron applied to each time sample and to cosines of time",
    "shallow_mlp": "a perceptron with one hidden layer and a root-mean-square output",
    "eegnet": "braindecode's EEGNet",
    "eegnet_fast": "EEGNet with channels mixed before the temporal filters",
    "shallow_convnet": "braindecode's ShallowFBCSPNet",
    "deep_convnet": "braindecode's Deep4Net",
    "braindecode": "a braindecode network",
    "wavelet_ann": "a tanh network on band power",
    "wavelet_svm": "a support vector machine on band power",
    "power_mlp": "a perceptron on learned band powers",
    "riemann": "logistic regression on tangent-space covariances",
    "xdawn": "logistic regression on tangent-space xDAWN covariances",
    "lda": "shrinkage linear discriminant analysis on time bins",
}
_OPTIMIZERS = {"lm": "Levenberg-Marquardt", "scg": "scaled conjugate gradient", "adamw": "AdamW"}
_ADDITIONS = {
    "loss": "with the loss",
    "scheduler": "with the schedule",
    "callbacks": "with the callbacks",
    "datamodule": "on batches from",
    "augment": "with training batches augmented by",
    "adapt": "and adapted to each test subject by",
}
_LIBRARIES = {"mne": "MNE-Python", "scikit-learn": "scikit-learn", "torch": "PyTorch"}


def _shared(entries: list[Entry], group: str) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """Divide a group's keys into those with one value in all entries, and those with several."""
    values: dict[str, dict[str, Any]] = {}
    for entry in entries:
        for key, value in naming.only(entry.settings, [group]).items():
            values.setdefault(key.partition(".")[2], {})[setting(value)] = value
    fixed = {key: next(iter(seen.values())) for key, seen in values.items() if len(seen) == 1}
    return fixed, {k: sorted(seen, key=natural_key) for k, seen in values.items() if len(seen) > 1}


def _constant(entries: list[Entry], key: str) -> bool:
    return len({setting(entry.record[key]) for entry in entries}) == 1


def _data(board: Board) -> str:
    entries, record = list(board.entries), board.record
    counts = sorted({entry.record["n_trials"] for entry in entries})
    trials = f"{counts[0]:,}" + f" to {counts[-1]:,}" * (len(counts) > 1)
    kind = "Simulated data" if record["simulated"] else "The data"
    sentence = (
        f"{kind} ({board.data}) comprised {trials} trials from "
        f"{counted(len(record['subjects']), 'subject')}, in the classes {spoken(record['classes'])}"
    )
    lost = {sum(row["count"] for row in entry.record["dropped"]) for entry in entries}
    if len(lost) == 1 and max(lost):
        sentence += f", after {max(lost):,} had been left out"
    return sentence + "."


def _steps(data: Mapping[str, Any]) -> Iterator[str]:
    low, high = data.get("band") or (None, None)
    phase = " (causal filters)" if data.get("phase") == "causal" else " (zero phase)"
    if low and high:
        yield f"band-pass filtered at {low:g}-{high:g} Hz{phase}"
    elif low or high:
        yield f"{'high' if low else 'low'}-pass filtered at {low or high:g} Hz{phase}"
    phrases = {
        "notch": "notch filtered at {} Hz",
        "resample": "resampled to {} Hz",
        "ica": "cleaned of {} by ICA",
        "reference": "re-referenced ({})",
        "baseline": "baseline-corrected ({})",
        "artifacts": "screened automatically for {}",
        "reject": "screened for peak-to-peak amplitudes above {}",
    }
    for key, phrase in phrases.items():
        if value := data.get(key):
            listed = isinstance(value, list) and key != "baseline"
            yield phrase.format(spoken(map(setting, value)) if listed else setting(value))


def _preprocessing(board: Board) -> Iterator[str]:
    entries, record = list(board.entries), board.record
    data, varied = _shared(entries, "data")
    steps = list(_steps(data))
    if data.get("ocular") and not any("no ocular correction" in note for note in record["notes"]):
        how = "projecting out the EOG within each trial"
        if data["ocular"] == "recording":
            how = "regressing out the EOG, with coefficients from each whole recording"
        steps.append(f"corrected for eye movements by {how}")
    if steps:
        yield f"Signals were {spoken(steps)}."
    if all(_constant(entries, key) for key in ("ch_names", "sfreq", "tmin", "n_times")):
        start, length = record["tmin"], record["n_times"] / record["sfreq"]
        span = f"{length:.4g} s" if "window" in data else f"{start:.4g} to {start + length:.4g} s"
        yield (
            f"Each trial spanned {span} of {counted(len(record['ch_names']), 'channel')} at "
            f"{record['sfreq']:g} Hz."
        )
    if data.get("where"):
        yield f"Only trials with {setting(data['where'])} were kept."
    if varied:
        keys = (f"data.{key} ({'; '.join(values)})" for key, values in varied.items())
        yield f"Configurations differed in {spoken(keys)}."
    if users := [entry.name for entry in entries if entry.record["uses_test_signals"]]:
        who = "" if len(users) == len(entries) else f" for {spoken(users)}"
        steps = ["Euclidean alignment"] * any(e.settings.get("data.align") for e in entries)
        steps += ["ICA"] * any(e.settings.get("data.ica") for e in entries)
        steps += ["EOG regression"] * any(
            e.settings.get("data.ocular") == "recording" for e in entries
        )
        how = f" ({spoken(steps)})" * bool(steps)
        yield f"Preprocessing{who} used each test subject's unlabelled signals{how}."


def _settings(entries: list[Entry], group: str) -> str:
    fixed, varied = _shared(entries, group)
    parts = [f"{k} {setting(v)}" for k, v in fixed.items() if v is not None and k != "id"]
    parts += [f"{key} {' or '.join(values)}" for key, values in varied.items()]
    return f" ({', '.join(parts)})" if parts else ""


def _decoder(entries: list[Entry]) -> str:
    settings = entries[0].settings
    model, optimizer = settings["model.id"], settings.get("optimizer.id", "none")
    sentence = f"The decoder {model} was {_MODELS[model]}" if model in _MODELS else ""
    sentence = (sentence or f"One decoder was {model}") + _settings(entries, "model")
    if optimizer != "none":
        sentence += f", trained by {_OPTIMIZERS.get(optimizer, optimizer)}"
        sentence += _settings(entries, "optimizer")
    for group, words in _ADDITIONS.items():
        if (chosen := settings.get(f"{group}.id", "none")) not in ("none", "default"):
            names = spoken(chosen) if isinstance(chosen, list) else chosen
            sentence += f", {words} {names}{_settings(entries, group)}"
    if (search := settings.get("search.id", "none")) != "none":
        sentence += (
            f"; a nested {search} search{_settings(entries, 'search')} on each fold's training "
            "trials replaced the values of the settings that it covered"
        )
    return sentence + "."


def _design(kind: str, keys: Mapping[str, Any]) -> str:
    folds, per_class = keys.get("folds"), keys.get("train_per_class")
    own = "within each subject" if keys.get("per_subject") else "with subjects pooled"
    within = {
        "run": "leaving out one run at a time",
        "blocks": f"leaving out each of {folds} contiguous blocks",
        "random": f"training on {per_class} random trials of each class and testing on the rest",
        "auto": f"leaving out one run at a time, or with fewer than three runs each of {folds} "
        "contiguous blocks",
    }
    parts = within.get(keys.get("by", ""), "on held-out trials")
    groups = f"each of {folds} groups of whole subjects" if folds else "one subject at a time"
    designs = {
        "leave_subject_out": f"by leaving out {groups}",
        "within_subject": f"within each subject, {parts}",
        "transfer": "by training on one subject and testing on each of the others",
        "pooled_kfold": f"by stratified {f'{folds}-fold ' * bool(folds)}cross-validation of the "
        "pooled trials, so the same subjects were in training and test",
        "cross_condition": f"by training on one {keys.get('column', 'condition')} and testing on "
        f"the others, {own}",
        "cross_session": f"by leaving out one session at a time, {own}",
        "calibration": "by training on other subjects, adapting on each test subject's first "
        "trials and testing on their later ones, of which the largest calibration set is reported",
        "learning_curve": "on held-out trials after training on nested sets of growing size, of "
        "which the largest is reported",
    }
    return designs.get(kind, f"by the protocol {kind}")


def _evaluation(board: Board) -> Iterator[str]:
    entries = list(board.entries)
    fixed, varied = _shared(entries, "protocol")
    if varied:
        design = f"by the protocol {board.protocol}{_settings(entries, 'protocol')}"
    else:
        design = _design(board.protocol, fixed)
    if gap := fixed.get("gap"):
        design += f", with a gap of {counted(gap, 'trial')} between training and test trials"
    yield f"Decoding was evaluated {design}."
    if sights := sorted(grouped(board.scored, lambda entry: entry.seen_words), key=len):
        said = [
            f"{spoken(e.name for e in alike)} saw {alike[0].seen_words}" for alike in sights[:-1]
        ]
        said.append(f"{'the other ' * bool(said)}decoders saw {sights[-1][0].seen_words}")
        yield f"Of each test subject, {'; '.join(said)}."
    yield "No label of a test trial was used in fitting, stopping or selection."
    if unfinished := [entry.name for entry in entries if not all(r.complete for r in entry.runs)]:
        yield f"Results are incomplete for {spoken(unfinished)}."


def _claims(board: Board) -> Iterator[str]:
    for alike in grouped(board.scored, lambda entry: (entry.verdict.test, entry.verdict.obstacle)):
        verdict, everyone = alike[0].verdict, len(alike) == len(board.scored)
        whose = "" if everyone else f" for {spoken(entry.name for entry in alike)}"
        if not verdict.test:
            reason = verdict.obstacle.partition(". ")[0]
            yield f"Decoding{whose} was not testable against chance: {reason}."
            continue
        holm = f", with Holm's correction for {verdict.compared} configurations"
        yield (
            f"Balanced accuracy{whose} was tested against chance at the 5 % level by a "
            f"{verdict.test}{holm * (verdict.compared > 1)}."
        )
        if Dependence.MUTUAL.value in verdict.test:
            yield "As folds share training data, its variance was doubled."
        for same in grouped(alike, lambda entry: entry.verdict.label):
            who = spoken(entry.name for entry in same)
            yield f"It was {same[0].verdict.label}" + f" for {who}" * (len(board.scored) > 1) + "."


def _statistics(board: Board, paired_tests: Sequence[str]) -> Iterator[str]:
    seeds = sorted({len(entry.scored) for entry in board.scored}) or [1]
    averaged = f", averaged over {'up to ' * (len(seeds) > 1)}{seeds[-1]} seeds," * (seeds[-1] > 1)
    if len(board.record["subjects"]) > 1:
        interval = " with a 95 % t interval" * any(entry.paired for entry in board.scored)
        yield (
            f"{capitalised(board.metric.words)} was computed for each subject{averaged} and is "
            f"given as the mean over subjects{interval}."
        )
    yield from _claims(board)
    if paired_tests:
        yield (
            f"Configurations on the same trials and protocol were compared by a two-sided "
            f"{' or '.join(paired_tests)}, with Holm's correction for all pairs."
        )
    yield from dict.fromkeys(
        leak["message"] for entry in board.scored for leak in leaks_of(entry.runs[0])
    )


def _software(board: Board) -> str:
    entries = board.entries
    used = {"mne": True, "scikit-learn": True}
    used["torch"] = any(entry.settings.get("optimizer.id", "none") != "none" for entry in entries)

    def versions(package: str) -> str:
        found = (run.record["versions"].get(package) for e in entries for run in e.runs)
        return " or ".join(dict.fromkeys(filter(None, found)))

    libraries = [f"{name} {versions(key)}" for key, name in _LIBRARIES.items() if used[key]]
    return f"The analysis used bistable-dl {versions('bistable-dl')}, with {spoken(libraries)}."


def methods_paragraph(board: Board, paired_tests: Sequence[str] = ()) -> str:
    """Describe a leaderboard's data, decoders, protocol and statistics, as a draft to edit."""
    choices = [f"{group}.id" for group in naming.DECODER_GROUPS]
    kinds = grouped(board.entries, lambda entry: setting(list(map(entry.settings.get, choices))))
    return " ".join(
        [
            _data(board),
            *_preprocessing(board),
            *map(_decoder, kinds),
            *_evaluation(board),
            *_statistics(board, paired_tests),
            _software(board),
        ]
    )
