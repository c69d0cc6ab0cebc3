"""A methods paragraph, written from the configurations and records of a leaderboard."""

from collections.abc import Iterator, Mapping
from typing import Any

from bistable_dl._viz.text import capitalised, counted, metric_name, setting, spoken
from bistable_dl.results.comparison import naming
from bistable_dl.results.comparison.leaderboards import Board, Entry, grouped
from bistable_dl.results.report.tables import TEST_NAMES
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
    "riemann": "logistic regression on tangent-space covariances",
    "xdawn": "logistic regression on tangent-space xDAWN covariances",
    "lda": "shrinkage linear discriminant analysis on time bins",
}
_OPTIMIZERS = {"lm": "Levenberg-Marquardt", "scg": "scaled conjugate gradient", "adamw": "AdamW"}
_LIBRARIES = {"mne": "MNE-Python", "scikit-learn": "scikit-learn", "torch": "PyTorch"}


def _shared(entries: list[Entry], group: str) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """Divide a group's keys into those with one value in all entries, and those with several."""
    values: dict[str, dict[str, Any]] = {}
    for entry in entries:
        for key, value in naming.only(entry.settings, [group]).items():
            values.setdefault(key.partition(".")[2], {})[setting(value)] = value
    values.pop("path", None)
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
        steps.append("corrected for eye movements by projecting out the EOG")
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
        steps = [
            step
            for key, step in {"data.align": "Euclidean alignment", "data.ica": "ICA"}.items()
            if any(entry.settings.get(key) for entry in entries)
        ]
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
    yield f"Decoding was evaluated {design}."
    yield "Fitting, stopping and selection used only the training part of each fold."
    if unfinished := [entry.name for entry in entries if not all(r.complete for r in entry.runs)]:
        yield f"Results are incomplete for {spoken(unfinished)}."


def _statistics(board: Board, test: str | None) -> Iterator[str]:
    seeds = sorted({len(entry.scored) for entry in board.scored}) or [1]
    averaged = f", averaged over {'up to ' * (len(seeds) > 1)}{seeds[-1]} seeds," * (seeds[-1] > 1)
    name = capitalised(metric_name(board.metric))
    if len(board.record["subjects"]) > 1:
        yield (
            f"{name} was computed for each subject{averaged} and is given as the mean over "
            "subjects with a 95 % percentile bootstrap interval (10,000 resamples)."
        )
    if board.metric != "roc_auc":
        yield "The chance threshold is the 95th percentile of the binomial distribution."
    if test:
        yield (
            f"Configurations on the same trials and protocol were compared by a two-sided "
            f"{TEST_NAMES[test]} over subjects, with Holm's correction for all pairs."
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


def methods_paragraph(board: Board, test: str | None = None) -> str:
    """Describe a leaderboard's data, decoders, protocol and statistics, as a draft to edit."""
    choices = ("model.id", "optimizer.id", "search.id")
    kinds = grouped(board.entries, lambda entry: tuple(map(entry.settings.get, choices)))
    return " ".join(
        [
            _data(board),
            *_preprocessing(board),
            *map(_decoder, kinds),
            *_evaluation(board),
            *_statistics(board, test),
            _software(board),
        ]
    )
