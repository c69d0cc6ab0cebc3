"""``bistable-dl inspect``: what a file or a study holds, and how to train on it."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bistable_dl.cli.config.study_arguments import Parser, override_key
from bistable_dl.errors import InputError

if TYPE_CHECKING:
    from bistable_dl.io.survey import Survey
    from bistable_dl.studies import Study


def _parser() -> Parser:
    parser = Parser(
        prog="bistable-dl inspect",
        description="Show a study's subjects, channels, rates, amplitudes and events, anything\n"
        "suspicious, and a train command to start from. With data.classes, or a paradigm such as\n"
        "data=necker_eeg, also show the trials kept and dropped.",
        epilog="example: bistable-dl inspect /study 'data.classes={left:T1,right:T2}' data.tmax=3",
    )
    add = parser.add_argument
    add(
        "arguments",
        nargs="+",
        metavar="PATH | key=value",
        help="a folder, a BIDS root, a quoted glob or one file; and train's data overrides",
    )
    add("--all", action="store_true", help="list every recording, channel, event and remark")
    return parser


def main(argv: list[str]) -> int:
    parsed = _parser().parse_intermixed_args(argv)
    overrides = [word for word in parsed.arguments if _is_override(word)]
    paths = [word for word in parsed.arguments if word not in overrides]
    if len(paths) > 1:
        raise InputError(
            f"inspect takes one path, and got {len(paths)}: {paths[0]}, {paths[1]}. Give their "
            "folder, or put a glob in quotes."
        )

    from bistable_dl.cli.config.objects import build_study, cache_folder, compose, load_trials
    from bistable_dl.cli.inspect import display, proposal
    from bistable_dl.cli.inspect.logs import show_logs, tables_among

    if paths:
        overrides.insert(0, proposal.override("data.path", paths[0]))
    keys = {override_key(word) for word in overrides}
    if "data.path" in keys and not keys & {"data", "experiment"}:
        overrides.insert(0, "data=recordings")
    config = compose(overrides)
    study = build_study(config)
    study.check()
    logs, has_recordings = tables_among(study.path) if study.path else ([], True)
    if logs and not has_recordings and study.sfreq is None:
        show_logs(logs, study)
        return 0

    cache = cache_folder(config)
    if "data.path" in keys and (guess := _array_settings(study, cache)):
        overrides += [proposal.override(f"data.{key}", guess[key]) for key in guess]
        study = build_study(config := compose(overrides))
        if study.sfreq is None and "sfreq" not in guess["variables"]:
            preface = "No array holds the rate. Check the names and axes, put in the rate, and run:"
            display.show_command(proposal.array_command(preface, overrides, study))
            return 0
    for name, member in study.members().items():
        found, advice = _survey(member, cache, logs)
        display.show_survey(found, name or _title(member), advice, parsed.all)
        if found.failures:
            failed = "\n".join(message for _, message in found.failures[:10])
            count = len(found.failures)
            raise InputError(
                failed if count == 1 else f"{count} recordings cannot be read:\n{failed}"
            )
    assumed = {key: value for key, (value, _) in found.assumed.items() if config["data"]["path"]}
    overrides += [proposal.override(f"data.{key}", assumed[key]) for key in assumed]
    config = compose(overrides)
    if build_study(config).class_names() is None and not keys & {"data.where", "data.reject"}:
        display.show_command(proposal.first_command(overrides, found))
        return 0
    trials = load_trials(config)
    display.show_trials(trials, found, parsed.all)
    display.show_command(proposal.command_for(overrides, trials))
    return 0


def _array_settings(study: Study, cache: Path) -> dict[str, Any]:
    """List the arrays of files that need ``data.variables``, and return the likeliest settings."""
    from bistable_dl.cli.console import say
    from bistable_dl.io.opened import SettingNeededError

    try:
        study.sources(cache)
    except SettingNeededError as error:
        if "variables" not in error.settings:
            raise
        say(f"{error} What follows rests on a guess at both.\n")
        return error.settings
    return {}


def _is_override(word: str) -> bool:
    return bool(re.match(r"[+~]*[A-Za-z_][\w.]*=", word)) and not Path(word).exists()


def _title(study: Study) -> str:
    return f"{study.path or study.kind}{' (simulated)' if study.simulated else ''}"


def _survey(study: Study, cache: Path, logs: list[Path]) -> tuple[Survey, list[str]]:
    """Survey a study, with the likeliest subjects and logs where the user has named none."""
    from dataclasses import replace

    from bistable_dl.cli.console import progress_bar
    from bistable_dl.cli.inspect.logs import log_pattern
    from bistable_dl.cli.inspect.path_labels import likely_label_pattern
    from bistable_dl.cli.inspect.proposal import override
    from bistable_dl.io.identifiers import likely_subject_pattern
    from bistable_dl.io.survey import survey

    sources, advice = study.sources(cache), []
    assumed: dict[str, tuple[Any, str]] = {}
    unsaid = study.path and study.subject_pattern is None and study.subjects is None
    ids = {source.name: {"subject": source.subject} for source in sources}
    if unsaid and (pattern := likely_subject_pattern(ids)):
        reason = f"Names such as {sources[0].subject} do not look like one subject each."
        assumed["subject_pattern"] = (pattern, reason)
        sources = replace(study, subject_pattern=pattern).sources(cache)
    with progress_bar("Reading recordings") as progress:
        found = survey(sources, study, progress)
        if study.log is None and logs:
            pattern = log_pattern(logs)
            reason = f"There are tables beside the recordings, such as {logs[0].name}."
            if len(found.event_counts()) < 2:
                logged = survey(sources, replace(study, log=pattern), progress)
                if not logged.failures:
                    found, assumed["log"] = logged, (pattern, reason)
            if "log" not in assumed:
                advice.append(f"{reason} If they are logs, add '{override('data.log', pattern)}'.")
        bare = study.path and study.label_pattern is None and not found.failures
        if (
            bare
            and study.named_events() is None
            and len(found.event_counts()) < 2
            and (label := likely_label_pattern(sources))
        ):
            settings = {key: value for key, (value, _) in (found.assumed | assumed).items()}
            labelled = survey(sources, replace(study, **settings, label_pattern=label), progress)
            if not labelled.failures:
                labelled.assumed, found = labelled.assumed | found.assumed, labelled
                reason = "No two events tell trials apart, but the names may hold the classes."
                assumed["label_pattern"] = (label, reason)
    found.assumed |= assumed
    return found, advice
