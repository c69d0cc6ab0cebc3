"""One analysis's study and its folder of tables and figures."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from bistable_dl import __version__
from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.csvfile import write_csv
from bistable_dl._cache.hashing import digest, plain
from bistable_dl._viz.chart import Chart
from bistable_dl._viz.text import counted, printable
from bistable_dl.cli.config.objects import build_study, cache_folder, compose, folder, load_trials
from bistable_dl.cli.config.study_arguments import only_keys, override_key
from bistable_dl.cli.console import say
from bistable_dl.trials import Trials


def _configuration(analysis: str, overrides: Sequence[str]) -> dict[str, Any]:
    """Compose, with the paper's window where the study's own is too short for the analysis."""
    only_keys(overrides, ("data", "out", "cache", "seed"), "analyze")
    config = compose(["data=alertness", *overrides] if analysis == "alertness" else overrides)
    data = config["data"]
    if not {"data.tmin", "data.tmax"} & set(map(override_key, overrides)):
        if analysis == "spectra" and data["id"] == "necker_eeg":
            data.update(tmin=-1.0, tmax=2.0)
        if analysis == "alertness" and data["id"] in ("necker_eeg", "recordings"):
            data.update(tmin=-1.5, tmax=3.0)
    return config


class Output:
    """Writes to ``<out>/analyses/<analysis>-<data>-<hash>/``, hashed by inputs and options."""

    def __init__(self, analysis: str, overrides: Sequence[str], options: Mapping[str, Any]) -> None:
        self.config = _configuration(analysis, overrides)
        self.study = build_study(self.config)
        self.study.check()
        self._out = folder(self.config, "out")
        self.sets_channels = "data.channels" in map(override_key, overrides)
        self._record: dict[str, Any] = {"analysis": analysis, "options": dict(options)}
        if analysis in ("spectra", "alertness"):
            self._record["all_channels"] = self.sets_channels
        if options.get("surrogates"):
            self._record["seed"] = self.config["seed"]
        self._written: list[str] = []
        self._notes: list[str] = []
        self._dropped: dict[str, int] = {}
        if self.study.simulated:
            hint = "" if self.study.path else " Set data.path to analyse recordings."
            say(f"Simulated data.{hint}", "yellow")

    @cached_property
    def _identity(self) -> dict[str, Any]:
        return {**self._record, **self.study.identity(cache_folder(self.config))}

    @property
    def path(self) -> Path:
        name = f"{self._record['analysis']}-{self.config['data']['id']}"
        return self._out / "analyses" / f"{name}-{digest(self._identity)[:8]}"

    def trials(self) -> Trials:
        trials = load_trials(self.config)
        self.note(*trials.provenance.notes)
        self._dropped = trials.provenance.dropped["reason"].value_counts().to_dict()
        lost = "".join(f"; {n} dropped ({reason})" for reason, n in self._dropped.items())
        subjects = counted(len(trials.subjects), "subject")
        say(printable(f"{counted(len(trials), 'trial')} of {subjects}{lost}."))
        return trials

    def note(self, *notes: str) -> None:
        for note in notes:
            if note not in self._notes:
                self._notes.append(note)
                say(f"Note: {printable(note)}", "yellow")

    def table(self, name: str, table: pd.DataFrame) -> None:
        if not table.empty:
            write_csv(table.assign(simulated=self.study.simulated), self.path / f"{name}.csv")
            self._written.append(f"{name}.csv")

    def figures(self, charts: Iterable[Chart | None]) -> None:
        for chart in filter(None, charts):
            marked = dataclasses.replace(chart, marks=["simulated data"] * self.study.simulated)
            marked.save(self.path / f"{chart.name}.svg")
            self._written.append(marked.save(self.path / f"{chart.name}.png").name)

    def finish(self) -> None:
        record = {
            "version": __version__,
            "simulated": self.study.simulated,
            **self._identity,
            "dropped": self._dropped,
            "notes": self._notes,
        }
        write_text(self.path / "analysis.json", json.dumps(plain(record), indent=2) + "\n")
        say(f"Wrote {self.path}", "bold")
        say(f"  {', '.join(self._written)}")
