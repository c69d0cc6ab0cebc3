"""Running the controls of an audit, and writing down each one as it finishes."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import yaml

from bistable_dl._cache.atomic import atomic_path, write_text
from bistable_dl._cache.csvfile import read_csv, write_csv
from bistable_dl._cache.hashing import plain
from bistable_dl._viz.chart import Chart
from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.evaluation.audit.bench import Bench, stored_refits
from bistable_dl.evaluation.audit.controls import CONTROLS as _FUNCTIONS
from bistable_dl.evaluation.audit.figures import channel_chart, window_chart
from bistable_dl.evaluation.audit.findings import Finding, NotApplicableError, Status, conclusion
from bistable_dl.evaluation.exposure import exposure, inner_decoder
from bistable_dl.evaluation.protocols.base import Protocol
from bistable_dl.evaluation.runner import Evaluation, Failure, StageProgress, is_disk_full
from bistable_dl.evaluation.workers import Workers
from bistable_dl.io.recording import several
from bistable_dl.results.claims.verdict import ABOVE, voided
from bistable_dl.results.comparison.entry import LEAK, MARKS, SIMULATED, TEST_SIGNALS
from bistable_dl.results.report.page import write_page
from bistable_dl.studies.pipeline.labels import find_column
from bistable_dl.training.decoder import Decoder
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from bistable_dl.studies import Study

PERMUTATIONS = 20
CONTROLS = tuple(_FUNCTIONS)
REFITTING = ("frontal_only", "eog_only", "before_event", "button_press", "ocular_correction")
"""The controls that cost one evaluation each."""
# Cheapest first, so that most of the answer is there long before the shuffles end.
_ORDER = sorted(CONTROLS, key=lambda name: (name == "shuffled_labels", name in REFITTING))


@dataclass(frozen=True, eq=False)
class Audit:
    """The audit of one configuration. ``controls`` are run after the baseline; others are kept."""

    evaluation: Evaluation
    permutations: int = PERMUTATIONS
    controls: Sequence[str] = CONTROLS
    confounds: Sequence[str] = ()
    presses: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_number("permutations", self.permutations, at_least=1, integer=True)
        for control in self.controls:
            check_choice("control", control, CONTROLS)
        for option, control in (("confounds", "table_confounds"), ("presses", "button_press")):
            if getattr(self, option) and control not in self.controls:
                raise InputError(f"--{option} is for {control}, which --controls leaves out.")
        if self.presses and isinstance(self.evaluation.data, Trials):
            raise InputError(
                "Trials have no events for presses to name. Add a reaction_time column."
            )
        if getattr(inner_decoder(self.evaluation.decoder), "debug", None):
            raise InputError("debug= cuts training short, so there is nothing to audit. Use train.")
        if self.evaluation.protocol.permutations and not stored_refits(self.evaluation):
            raise InputError(
                "protocol.permutations is fitted by train, and the audit then quotes its test. Run "
                "train with these settings first. The audit's own shuffles are --permutations."
            )
        if self.evaluation.protocol.fold is not None:
            raise InputError(
                "An audit needs every fold, so leave out protocol.fold. For fewer fits, lower "
                "protocol.folds or the number of permutations."
            )

    @cached_property
    def folder(self) -> Path:
        return self.evaluation.out / "audits" / self.evaluation.store.path.name

    def _options(self, control: str) -> Any:
        """Return the options on which a control's finding depends."""
        options = {
            "shuffled_labels": self.permutations,
            "table_confounds": list(self.confounds),
            "button_press": list(self.presses),
        }
        return options.get(control)

    def _read(self, control: str) -> tuple[Finding, Any] | None:
        """Findings of release 0.1 rest on the binomial test. They lack ``options``, and lapse."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            values = json.loads((self.folder / "controls" / f"{control}.json").read_bytes())
            options = values.pop("options")
            return Finding(**values | {"status": Status[values["status"]]}), options
        return None

    def _store(self, finding: Finding) -> None:
        own = {"status": finding.status.name, "options": self._options(finding.control)}
        write_text(
            self.folder / "controls" / f"{finding.control}.json", json.dumps(vars(finding) | own)
        )

    def findings(self) -> list[Finding]:
        """Return the controls stored so far."""
        return [stored[0] for stored in map(self._read, CONTROLS) if stored]

    def conclusion(self) -> str:
        return conclusion(self.findings(), self.controls, CONTROLS)

    def _finished(self, control: str) -> Finding | None:
        finding, options = self._read(control) or (None, None)
        done = finding and finding.status is not Status.FAILED and options == self._options(control)
        return finding if done else None

    def run(self, workers: Workers, progress: StageProgress | None = None) -> Iterator[Finding]:
        """Yield each finding once it is written. A control that fails does not stop the others."""
        evaluation = self.evaluation
        trials, folds, _ = evaluation.check(progress)
        seen = exposure(evaluation.decoder, evaluation.data, trials, folds, evaluation.cache)
        for name in self.confounds:
            find_column(trials.table, name, "--confounds")
        bench = Bench(
            evaluation=evaluation,
            trials=trials,
            folder=self.folder,
            permutations=self.permutations,
            confounds=self.confounds,
            presses=self.presses,
            workers=workers,
            progress=progress or (lambda stage, done, total: None),
        )
        marks = [LEAK] * bool(voided(bench.found.leaks)) + [SIMULATED] * trials.provenance.simulated
        marks += [TEST_SIGNALS] * seen["uses_test_signals"]
        self._store(_FUNCTIONS["baseline"](bench))
        settings = yaml.safe_dump(plain(evaluation.settings), sort_keys=False, allow_unicode=True)
        write_text(self.folder / "config.yaml", settings)
        self._publish(marks, [])
        charts = self._write_losses(bench, marks)
        for control in _ORDER:
            if control == "baseline" or control in self.controls:
                finding = self._finished(control) or _attempt(bench, control)
                self._store(finding)
                self._publish(marks, charts)
                yield finding

    def _write_losses(self, bench: Bench, marks: list[str]) -> list[Chart]:
        channels, windows = bench.losses()
        charts = [
            channel_chart(channels, bench.trials.info, marks),
            window_chart(windows, marks),
        ]
        for table, chart in zip((channels, windows), charts, strict=True):
            write_csv(table.assign(simulated=SIMULATED in marks), self.folder / f"{chart.name}.csv")
            chart.save(self.folder / f"{chart.name}.svg")
        return charts

    def _publish(self, marks: list[str], charts: list[Chart]) -> None:
        findings, settings = self.findings(), self.evaluation.settings
        write_csv(_table(findings, marks), self.folder / "audit.csv")
        write_page(
            "audit.html",
            self.folder / "audit.html",
            title=f"{settings['model']['id']} on {settings['data']['id']}",
            protocol=settings["protocol"]["id"],
            seed=self.evaluation.seed,
            marks={mark: MARKS[mark] for mark in marks},
            conclusion=self.conclusion(),
            findings=findings,
            tests=list(dict.fromkeys(finding.test for finding in findings if finding.test)),
            charts=charts,
        )
        for name in ("audit.csv", "audit.html"):
            with atomic_path(self.evaluation.out / name) as temporary:
                shutil.copyfile(self.folder / name, temporary)


def _attempt(bench: Bench, control: str) -> Finding:
    try:
        return _FUNCTIONS[control](bench)
    except NotApplicableError as reason:
        return Finding(control, Status.NOT_APPLICABLE, str(reason))
    except Exception as error:
        if is_disk_full(error) or os.environ.get("BISTABLE_DEBUG"):
            raise
        return Finding(control, Status.FAILED, Failure.of(error).error)


def _table(findings: Sequence[Finding], marks: Sequence[str]) -> pd.DataFrame:
    suffix = f" ({', '.join(marks)})" if marks else ""
    return pd.DataFrame(
        {name: getattr(finding, name) for name in ("control", "accuracy", "chance_threshold")}
        | {"verdict": finding.verdict + suffix}
        | {name: getattr(finding, name) for name in ("balanced_accuracy", "p_value", "test")}
        | {"above_chance": finding.claim == ABOVE}
        for finding in findings
    )


def run_audit(
    data: Study | Trials,
    decoder: Decoder,
    protocol: Protocol,
    out: Path | str,
    *,
    seed: int = 0,
    permutations: int = PERMUTATIONS,
    controls: Sequence[str] = CONTROLS,
    confounds: Sequence[str] = (),
    presses: Sequence[str] = (),
    workers: int = 1,
    cache: Path | str | None = None,
) -> pd.DataFrame:
    """Rerun a configuration under controls, skipping the fits that are already stored.

    Parameters
    ----------
    data
        A study, or trials. Only a study can be read again with other channels or windows.
    decoder
        What to fit.
    protocol
        How to split the trials.
    out
        The folder for ``audit.csv``, ``audit.html`` and ``audits/``.
    seed
        Seeds the folds and the fits, as in ``evaluate``.
    permutations
        The number of shuffles. Each costs a whole evaluation.
    controls
        The names of those to run besides the baseline. Default: all.
    confounds
        Columns of the trial table for ``table_confounds``. Default: all that vary.
    presses
        The events that are button presses. Default: the reaction time, or events named so.
    workers
        The number of processes that fit folds.
    cache
        The folder of prepared recordings. Default: ``BISTABLE_CACHE``, or the user's cache.

    Returns
    -------
    pandas.DataFrame
        The table of ``audit.csv``, with a row for each control.
    """
    evaluation = Evaluation(
        data=data,
        decoder=decoder,
        protocol=protocol,
        out=Path(out),
        seed=seed,
        cache=None if cache is None else Path(cache),
    )
    audit = Audit(evaluation, permutations, controls, several(confounds), several(presses))
    with Workers(workers) as pool:
        list(audit.run(pool))
    return read_csv(audit.folder / "audit.csv", ["control", "verdict", "test"])
