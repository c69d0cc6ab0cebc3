"""Reading one configuration's results folder. ``docs/results.md`` describes the format."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from numpy.typing import ArrayLike

from bistable_dl._cache.csvfile import read_csv
from bistable_dl.errors import InputError
from bistable_dl.results.scores import score_by
from bistable_dl.trials import natural_key

FORMAT_VERSION = 1
_SAFE_LOADER = yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader


class NewerFormatError(InputError):
    """A later release wrote these results, so they must not be rewritten."""


@dataclass(frozen=True, kw_only=True)
class FoldResult:
    """One finished fold. ``probabilities`` has a row for each id in ``trials``."""

    index: int
    tags: dict[str, Any]
    trials: list[str]
    probabilities: list[list[float]]
    n_train: int
    n_validation: int
    fit_seconds: float
    validation_score: float | None = None
    details: dict[str, Any] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)


def read_folds(path: Path) -> dict[int, FoldResult]:
    """Return the finished folds of a results folder. A damaged file counts as unfinished."""
    folds = (read_fold(file) for file in (path / "folds").glob("[0-9]*.json"))
    return {f.index: f for f in sorted(filter(None, folds), key=lambda fold: fold.index)}


def read_fold(file: Path) -> FoldResult | None:
    """Return a stored fold, or ``None`` if its file is absent or damaged."""
    try:
        return FoldResult(**json.loads(file.read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return None


def prediction_table(
    table: pd.DataFrame, classes: Sequence[str], probabilities: ArrayLike, folds: pd.DataFrame
) -> pd.DataFrame:
    """Lay out rows of ``predictions.csv`` from the tested trials' rows.

    ``folds`` has the same rows, with the column ``fold`` and the folds' tags. A column of the
    user's whose name is taken gets the prefix ``trial_``.
    """
    table = table.reset_index(drop=True)
    p = np.asarray(probabilities, dtype=float).reshape(len(table), len(classes))
    first = pd.DataFrame(
        {
            "fold": folds["fold"].to_numpy(),
            **{name: table[name] for name in ("subject", "trial", "label")},
            "predicted": pd.Series(np.array(classes, dtype=object)[p.argmax(axis=1)], dtype=str),
            **{f"p_{name}": p[:, k] for k, name in enumerate(classes)},
        }
    )
    tags = folds.drop(columns="fold").reset_index(drop=True)
    rest = table.drop(columns=["subject", "trial", "label"])
    rest = rest.rename(columns={name: f"trial_{name}" for name in [*first, *tags]})
    return pd.concat([first, rest, tags], axis=1)


@dataclass(frozen=True, eq=False)
class Run:
    """One configuration's results. Tables are read on first use.

    Parameters
    ----------
    path
        The results folder.
    record
        Its ``run.json``, whose keys the manual lists under "Results folders".

    Attributes
    ----------
    config
        The resolved configuration.
    predictions
        A row per test trial and fold.
    scores
        A row per fold and test subject.
    folds
        The finished folds, with their training curves and what each fit chose.
    """

    path: Path
    record: dict[str, Any]

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self.record["classes"])

    @property
    def complete(self) -> bool:
        return bool(self.record["complete"])

    @property
    def simulated(self) -> bool:
        return bool(self.record["simulated"])

    @property
    def warnings(self) -> list[str]:
        """What went wrong around the fits without stopping them, such as an unusable GPU."""
        return list(self.record.get("warnings", ()))

    @cached_property
    def config(self) -> dict[str, Any]:
        file = self.path / "config.yaml"
        try:
            return dict(yaml.load(file.read_text(encoding="utf-8"), _SAFE_LOADER))
        except (OSError, ValueError, TypeError, yaml.YAMLError) as error:
            raise _damaged(file, error) from error

    @cached_property
    def predictions(self) -> pd.DataFrame:
        return self._table("predictions.csv", ["predicted", *(f"p_{c}" for c in self.classes)])

    @cached_property
    def scores(self) -> pd.DataFrame:
        scores = self._table("scores.csv", ["accuracy"])
        return scores if "device" in scores else scores.assign(device=None)

    @cached_property
    def folds(self) -> list[FoldResult]:
        return list(read_folds(self.path).values())

    def subject_scores(self) -> pd.DataFrame:
        """Return a row per subject, over all the folds that tested them."""
        scores = score_by(self.predictions, self.classes, ["subject"])
        order = sorted(scores.index, key=lambda row: natural_key(scores["subject"][row]))
        return scores.loc[order].reset_index(drop=True)

    def _table(self, name: str, needed: list[str]) -> pd.DataFrame:
        try:
            table = read_csv(self.path / name, self.record["text_columns"])
            table[["fold", "subject", *needed]]
        except (OSError, ValueError, KeyError) as error:
            raise _damaged(self.path / name, error) from error
        return table


def _damaged(file: Path, error: Exception) -> InputError:
    return InputError(
        f"{file} cannot be read ({error}). Run its train command again: the tables are "
        "rebuilt from the stored folds."
    )


def open_run(path: Path | str) -> Run:
    """Open one configuration's results folder.

    Parameters
    ----------
    path
        The folder that holds ``run.json``.

    Returns
    -------
    Run
        Its results, finished or not.
    """
    file = Path(path) / "run.json"
    if not file.is_file():
        raise InputError(f"{path} is not a results folder: it has no run.json.")
    try:
        record = json.loads(file.read_bytes())
        newer = record["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(file, error) from error
    if newer:
        raise NewerFormatError(
            f"{file} has format version {record['format_version']}, and this bistable-dl reads "
            f"up to {FORMAT_VERSION}. Upgrade bistable-dl."
        )
    return Run(Path(path), record)


def find_runs(out: Path | str) -> list[Run]:
    """Open every results folder at or below ``out``.

    Parameters
    ----------
    out
        A folder, such as the one that ``train`` was given as ``out=``.

    Returns
    -------
    list of Run
        In the order of their paths, without those set aside in ``outdated/``.
    """
    if not Path(out).is_dir():
        raise InputError(f"{out} is not a folder. Give the folder that train's out= named.")
    found = (file.parent for file in sorted(Path(out).rglob("run.json")))
    current = (folder for folder in found if not _is_set_aside(folder, Path(out)))
    return [open_run(folder) for folder in current if (folder / "config.yaml").is_file()]


def _is_set_aside(folder: Path, out: Path) -> bool:
    """Results in ``outdated/`` count only when that folder itself is named."""
    return "outdated" in folder.relative_to(out).parts[:-1] and (folder / "outdated.json").exists()
