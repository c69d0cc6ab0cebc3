"""Trying a configuration without storing a result: before a sweep, and for ``debug=``."""

from __future__ import annotations

import dataclasses
from contextlib import suppress

from bistable_dl._code import blaming
from bistable_dl.cli.console import say
from bistable_dl.cli.train.job import Job
from bistable_dl.cli.train.progress import stage_bars
from bistable_dl.errors import InputError
from bistable_dl.evaluation.fitting import run_fold
from bistable_dl.evaluation.runner import Evaluation, Failure
from bistable_dl.studies import Study

_ON_CPU = {"trainer.accelerator": "cpu", "trainer.devices": 1, "trainer.precision": "32-true"}


def try_own_code(evaluation: Evaluation, launching: bool) -> None:
    """Run one batch through the user's code, and raise ``InputError`` for a mistake in it."""
    if launching:
        # A login node has no GPU, and should not prepare a whole study that it need not.
        with suppress(InputError):
            decoder = evaluation.decoder.with_settings(_ON_CPU)
            evaluation = dataclasses.replace(evaluation, decoder=decoder)
        with suppress(InputError):
            if isinstance(study := evaluation.data, Study):
                few = list(dict.fromkeys(s.subject for s in study.sources(evaluation.cache)))[:2]
                part = dataclasses.replace(study, subjects=few).load(evaluation.cache)
                with blaming("model"):
                    return evaluation.decoder.check(part)
    try:
        with stage_bars() as progress:
            evaluation.check(progress)
    except InputError as error:
        if not (launching and any(word in str(error) for word in ("CUDA", "NVIDIA"))):
            raise


def debug(job: Job, evaluation: Evaluation) -> None:
    """Fit one fold in this process, and print how it went."""
    try:
        with stage_bars() as progress:
            trials, folds, _ = evaluation.check(progress)
            fold = folds[evaluation.wanted(len(folds))[0]]
            result = run_fold(
                evaluation.decoder.prepare(trials, evaluation.cache),
                evaluation.decoder,
                fold,
                evaluation.seed,
                progress=lambda done, total: progress("fit", done, total),
                study=evaluation.study,
            )
    except Exception as error:
        job.failures.append(Failure.of(error))
        if not isinstance(error, InputError):
            say(job.failures[-1].traceback)
        return
    name = job.label or job.config["model"]["id"]
    say(f"{name}: fold {fold.index} ran in {result.fit_seconds:.1f} s.", "bold")
    for row in result.history[:1] + result.history[1:][-1:]:
        say("  " + "  ".join(f"{key} {x:.4g}" for key, x in row.items() if x is not None))
    if profile := result.details.get("profile"):
        say(profile)
