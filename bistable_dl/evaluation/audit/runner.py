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
from bistable_dl.evaluation.audit.controls import CONTROLS, Controls
from bistable_dl.evaluation.audit.figures import channel_chart, window_chart
from bistable_dl.evaluation.audit.findings import Finding, NotApplicableError, Status, conclusion
from bistable_dl.evaluation.protocols.base import Protocol
from bistable_dl.evaluation.runner import Evaluation, Failure, StageProgress, is_disk_full
from bistable_dl.evaluation.workers import Workers
from bistable_dl.results.comparison.leaderboards import MARKS, SIMULATED, TEST_SIGNALS
from bistable_dl.results.report.page import write_page
from bistable_dl.training.decoder import Decoder
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from bistable_dl.studies import Study

PERMUTATIONS = 20
# Cheapest first, so that most of the answer is there long before the shuffles end.
_ORDER = ("baseline", "duplicates", "trial_order", "sample_split", *CONTROLS[2:5], CONTROLS[1])


@dataclass(frozen=True, eq=False)
class Audit:
    """The audit of one configuration. ``controls`` are run after the baseline; others are kept."""

    evaluation: Evaluation
    permutations: int = PERMUTATIONS
    controls: Sequence[str] = CONTROLS

    def __post_init__(self) -> None:
        check_number("permutations", self.permutations, at_least=1, integer=True)
        for control in self.controls:
            check_choice("control", control, CONTROLS)
        if self.evaluation.protocol.fold is not None:
            raise InputError(
                "An audit needs every fold, so leave out protocol.fold. For fewer fits, lower "
                "protocol.folds or the number of permutations."
            )

    @cached_property
    def folder(self) -> Path:
        return self.evaluation.out / "audits" / self.evaluation.store.path.name

    def _read(self, control: str) -> tuple[Finding, int] | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            values = json.loads((self.folder / "controls" / f"{control}.json").read_bytes())
            permutations = values.pop("permutations")
            return Finding(**values | {"status": Status[values["status"]]}), permutations
        return None

    def _store(self, finding: Finding) -> None:
        values = vars(finding) | {"status": finding.status.name, "permutations": self.permutations}
        write_text(self.folder / "controls" / f"{finding.control}.json", json.dumps(values))

    def findings(self) -> list[Finding]:
        """Return the controls stored so far."""
        return [stored[0] for stored in map(self._read, CONTROLS) if stored]

    def conclusion(self) -> str:
        return conclusion(self.findings(), self.controls)

    def _finished(self, control: str) -> Finding | None:
        finding, permutations = self._read(control) or (None, 0)
        if finding is None or finding.status is Status.FAILED:
            return None
        return (
            finding if control != "shuffled_labels" or permutations == self.permutations else None
        )

    def run(self, workers: Workers, progress: StageProgress | None = None) -> Iterator[Finding]:
        """Yield each finding once it is written. A control that fails does not stop the others."""
        evaluation = self.evaluation
        trials = evaluation.load(progress)
        evaluation.decoder.check(trials)
        controls = Controls(
            evaluation=evaluation,
            trials=trials,
            folder=self.folder,
            permutations=self.permutations,
            workers=workers,
            progress=progress or (lambda stage, done, total: None),
        )
        origin = trials.provenance
        marks = [SIMULATED] * origin.simulated + [TEST_SIGNALS] * origin.uses_test_signals
        baseline = controls.baseline()
        self._store(baseline)
        settings = yaml.safe_dump(plain(evaluation.settings), sort_keys=False, allow_unicode=True)
        write_text(self.folder / "config.yaml", settings)
        self._publish(marks, [])
        charts = self._write_losses(controls, marks)
        for control in _ORDER:
            if control == "baseline" or control in self.controls:
                finding = self._finished(control) or _attempt(controls, control)
                self._store(finding)
                self._publish(marks, charts)
                yield finding

    def _write_losses(self, controls: Controls, marks: list[str]) -> list[Chart]:
        channels, windows = controls.losses()
        charts = [
            channel_chart(channels, controls.trials.info, marks),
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
            charts=charts,
        )
        for name in ("audit.csv", "audit.html"):
            with atomic_path(self.evaluation.out / name) as temporary:
                shutil.copyfile(self.folder / name, temporary)


def _attempt(controls: Controls, control: str) -> Finding:
    try:
        finding: Finding = getattr(controls, control)()
    except NotApplicableError as reason:
        return Finding(control, Status.NOT_APPLICABLE, str(reason))
    except Exception as error:
        if is_disk_full(error) or os.environ.get("BISTABLE_DEBUG"):
            raise
        return Finding(control, Status.FAILED, Failure.of(error).error)
    return finding


def _table(findings: Sequence[Finding], marks: Sequence[str]) -> pd.DataFrame:
    suffix = f" ({', '.join(marks)})" if marks else ""
    rows: list[tuple[Any, ...]] = [
        (finding.control, finding.accuracy, finding.chance_threshold, finding.verdict + suffix)
        for finding in findings
    ]
    return pd.DataFrame(rows, columns=["control", "accuracy", "chance_threshold", "verdict"])


def run_audit(
    data: Study | Trials,
    decoder: Decoder,
    protocol: Protocol,
    out: Path | str,
    *,
    seed: int = 0,
    permutations: int = PERMUTATIONS,
    controls: Sequence[str] = CONTROLS,
    workers: int = 1,
    cache: Path | str | None = None,
) -> pd.DataFrame:
    """Audit a configuration into ``out``, and return the table of ``audit.csv``."""
    evaluation = Evaluation(
        data=data,
        decoder=decoder,
        protocol=protocol,
        out=Path(out),
        seed=seed,
        cache=None if cache is None else Path(cache),
    )
    audit = Audit(evaluation, permutations, controls)
    with Workers(workers) as pool:
        list(audit.run(pool))
    return read_csv(audit.folder / "audit.csv", ["control", "verdict"])
