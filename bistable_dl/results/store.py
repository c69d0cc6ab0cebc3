"""Writing one configuration's results folder, safely from many processes at once."""

import json
import shutil
from collections import Counter
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.csvfile import read_csv, write_csv
from bistable_dl._cache.hashing import plain
from bistable_dl._cache.locks import locked
from bistable_dl.errors import InputError
from bistable_dl.results.metrics import MetricsFile
from bistable_dl.results.run import (
    FORMAT_VERSION,
    FoldResult,
    NewerFormatError,
    Run,
    open_run,
    prediction_table,
    read_fold,
    read_folds,
)
from bistable_dl.results.scores import score_by


def _write_json(path: Path, value: Any, indent: int | None = None) -> None:
    write_text(path, json.dumps(value, indent=indent, ensure_ascii=False, default=plain) + "\n")


class Store:
    """A results folder. The files in ``folds/`` are the record; the tables derive from them."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def _fold_file(self, folder: str, index: int) -> Path:
        return self.path / folder / f"{index:05d}.json"

    def locked(self, name: str, wait: bool = True) -> AbstractContextManager[bool]:
        """Hold a lock that comes free if the process dies. Yields whether it was had."""
        return locked(self.path / ".locks" / name, wait)

    def begin(self, config: Mapping[str, Any], record: dict[str, Any], table: pd.DataFrame) -> None:
        """Describe the run, and bring its tables up to date with the folds already stored."""
        text = [str(name) for name in table if pd.api.types.is_string_dtype(table[name].dropna())]
        text += ["predicted", "source", "train_condition"]
        record = {"format_version": FORMAT_VERSION, **record, "text_columns": text}
        with self.locked("tables"):
            settings = yaml.safe_dump(plain(config), sort_keys=False, allow_unicode=True)
            write_text(self.path / "config.yaml", settings)
            write_csv(table, self.path / "trials.csv")
            self._assemble(record)

    def done(self) -> set[int]:
        """Return the finished folds."""
        return set(read_folds(self.path))

    def has(self, index: int) -> bool:
        return read_fold(self._fold_file("folds", index)) is not None

    def finished_run(self) -> Run | None:
        """Return the run if every fold and table is there and readable."""
        try:
            run = open_run(self.path)
            if run.complete and len(run.folds) == run.record["n_folds"] and run.config:
                whole = len(run.predictions) == sum(len(fold.trials) for fold in run.folds)
                return run if whole and len(run.scores) else None
        except NewerFormatError:
            raise
        except InputError:
            pass
        return None

    def checkpoints(self, name: int | str) -> Path:
        """Return the folder in which an unfinished fit keeps its state."""
        return self.path / "checkpoints" / str(name)

    def metrics(self, index: int) -> MetricsFile:
        """Return what a fold's fit calls with its metrics as it goes."""
        return MetricsFile(self.path.absolute() / "metrics" / f"{index:05d}.jsonl")

    def weights(self, index: int) -> Path:
        """Return the file in which a fold's fitted decoder is kept, if it is."""
        return self.path / "weights" / f"{index:05d}.bdl"

    def save(self, result: FoldResult) -> None:
        """Store a finished fold, and clear what its earlier attempts left."""
        details = {"device": "cpu", **result.details}  # only a network names one
        _write_json(self._fold_file("folds", result.index), vars(result) | {"details": details})
        self._fold_file("failures", result.index).unlink(missing_ok=True)
        shutil.rmtree(self.checkpoints(result.index), ignore_errors=True)

    def save_failure(self, index: int, error: str, traceback: str = "") -> None:
        """Record why a fold failed, if the disk allows."""
        with suppress(OSError):
            failure = {"fold": index, "error": error, "traceback": traceback}
            _write_json(self._fold_file("failures", index), failure, indent=1)

    def amend(self, **keys: Any) -> Run:
        """Add keys to ``run.json``, leaving the rest of the folder as it is."""
        with self.locked("tables"):
            record = open_run(self.path).record | keys
            _write_json(self.path / "run.json", record, indent=1)
            return Run(self.path, record)

    def assemble(self) -> Run:
        """Rewrite the tables from all the folds stored so far, by any process."""
        with self.locked("tables"):
            return self._assemble(open_run(self.path).record)

    def _assemble(self, record: dict[str, Any]) -> Run:
        folds = read_folds(self.path)
        table = read_csv(self.path / "trials.csv", record["text_columns"])
        predictions = _predictions(list(folds.values()), table, record)
        scores = score_by(predictions, record["classes"], ["fold", "subject"])
        scores["fit_seconds"] = [folds[index].fit_seconds for index in scores["fold"]]
        scores["device"] = [folds[index].details.get("device") for index in scores["fold"]]
        for tag in record["tags"]:
            scores[tag] = [folds[index].tags.get(tag) for index in scores["fold"]]
        validation = [f.validation_score for f in folds.values() if f.validation_score is not None]
        devices = Counter(f.details["device"] for f in folds.values() if "device" in f.details)
        record = record | {
            "complete": len(folds) == record["n_folds"],
            "folds_done": len(folds),
            "failures": self._failures(set(folds)),
            "validation_score": float(np.mean(validation)) if validation else None,
            "devices": dict(devices),
            "warnings": _warnings(list(folds.values()), devices),
        }
        # run.json must never claim more than the tables hold, wherever a kill lands.
        if not record["complete"] and (self.path / "run.json").exists():
            _write_json(self.path / "run.json", record, indent=1)
        write_csv(predictions, self.path / "predictions.csv")
        write_csv(scores, self.path / "scores.csv")
        if candidates := _candidates(list(folds.values())):
            write_csv(pd.DataFrame(candidates), self.path / "search.csv")
        _write_json(self.path / "run.json", record, indent=1)
        if record["complete"]:  # fits that several folds started from
            for shared in self.path.glob("checkpoints/base-*"):
                shutil.rmtree(shared, ignore_errors=True)
        return Run(self.path, record)

    def _failures(self, done: set[int]) -> list[dict[str, Any]]:
        failures = []
        for file in sorted((self.path / "failures").glob("[0-9]*.json")):
            with suppress(OSError, ValueError):
                failure = json.loads(file.read_bytes())
                if failure["fold"] not in done:
                    failures.append({"fold": failure["fold"], "error": failure["error"]})
        return failures


def _warnings(folds: list[FoldResult], devices: Mapping[str, int]) -> list[str]:
    warnings = list(dict.fromkeys(w for fold in folds for w in fold.details.get("warnings", ())))
    if len(devices) > 1:
        counts = ", ".join(f"{count} on {device}" for device, count in devices.items())
        warnings.append(
            f"The folds were fitted on different kinds of device ({counts}), so one machine will "
            "not repeat them exactly. scores.csv gives each fold's device."
        )
    return warnings


def _predictions(
    folds: list[FoldResult], table: pd.DataFrame, record: dict[str, Any]
) -> pd.DataFrame:
    rows = pd.Index(table["trial"]).get_indexer([trial for f in folds for trial in f.trials])
    marks = pd.DataFrame(
        [{"fold": fold.index, **fold.tags} for fold in folds], columns=["fold", *record["tags"]]
    )
    marks = marks.loc[marks.index.repeat([len(fold.trials) for fold in folds])]
    probabilities = [row for fold in folds for row in fold.probabilities]
    return prediction_table(table.iloc[rows], record["classes"], probabilities, marks)


def _candidates(folds: list[FoldResult]) -> list[dict[str, Any]]:
    """A row for each set of values that a nested search tried in each fold."""
    return [
        {"fold": fold.index, "candidate": number, "chosen": number == search["candidate"]}
        | {"state": tried["state"], "inner_score": tried["score"], **tried["values"]}
        | ({"error": tried["error"]} if "error" in tried else {})
        for fold in folds
        if (search := fold.details.get("search"))
        for number, tried in enumerate(search["candidates"])
    ]
