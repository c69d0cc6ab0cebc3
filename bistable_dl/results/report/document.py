"""The report on a folder of runs, and the page of a single run."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import yaml

from bistable_dl._cache.atomic import write_text
from bistable_dl._cache.csvfile import write_csv
from bistable_dl._viz.chart import Chart, look
from bistable_dl._viz.text import file_stem, latex
from bistable_dl._viz.text_table import Table
from bistable_dl.errors import InputError, check_choice
from bistable_dl.results.comparison import contrasts, leaderboards, naming
from bistable_dl.results.comparison.entry import MARKS, Entry
from bistable_dl.results.comparison.leaderboards import Board
from bistable_dl.results.comparison.metrics import metric_named
from bistable_dl.results.comparison.overview import Overview, sign
from bistable_dl.results.report import tables
from bistable_dl.results.report.findings import findings
from bistable_dl.results.report.methods import methods_paragraph
from bistable_dl.results.report.page import write_page
from bistable_dl.results.report.plots import board_charts
from bistable_dl.results.run import Run, open_run
from bistable_dl.stats import TESTS
from bistable_dl.trials import Progress

PAGE, FILES = "report.html", "report"
_MOST_PAIRS = 21


@dataclass(frozen=True, eq=False)
class Section:
    """A leaderboard with all that the report says of it. ``stem`` starts its files' names."""

    board: Board
    stem: str
    comparisons: pd.DataFrame

    @cached_property
    def findings(self) -> str:
        return findings(self.board, self.comparisons)

    @cached_property
    def against_best(self) -> dict[str, str]:
        return tables.against_best(self.board, self.comparisons)

    @cached_property
    def charts(self) -> list[Chart]:
        return board_charts(self.board)

    @cached_property
    def methods(self) -> str:
        return methods_paragraph(self.board, list(self.comparisons["test"].unique()))

    @property
    def leaderboard(self) -> Table:
        return tables.leaderboard(self.board, self.comparisons)

    def tables(self, most: int | None = _MOST_PAIRS) -> dict[str, Table]:
        """Return the tables that follow the leaderboard."""
        board, found = self.board, {}
        if len(self.comparisons):
            found["comparisons"] = tables.comparisons_table(board, self.comparisons, most)
        if len(board.scored) == 1:
            found["subjects"] = tables.subjects_table(board, board.scored[0])
        return found | {"dropped": tables.dropped_table(board)}

    @property
    def notes(self) -> list[str]:
        entries = self.board.entries
        return list(dict.fromkeys(note for entry in entries for note in entry.record["notes"]))

    @property
    def cautions(self) -> list[str]:
        return list(dict.fromkeys(c for entry in self.board.entries for c in entry.cautions))

    @property
    def failures(self) -> list[str]:
        return [
            f"{entry.name}, seed {run.record['seed']}, fold "
            f"{', '.join(str(failure['fold']) for failure in alike)}: {alike[0]['error']}"
            for entry in self.board.entries
            for run in entry.runs
            for alike in leaderboards.grouped(run.record["failures"], lambda f: f["error"])
        ]

    @cached_property
    def axis(self) -> tuple[float, float]:
        """The range of the leaderboard's strips: from below the worst subject to the best score."""
        metric = self.board.metric
        scores = [score for entry in self.board.scored for score in entry.subjects[metric.name]]
        scores = list(filter(math.isfinite, [*scores, self.chance])) or [0]
        if metric.is_share:
            return max(0, math.floor(10 * min(scores) - 0.01) / 10), 1.0
        return min(scores), max(*scores, min(scores) + 1e-9)

    @property
    def chance(self) -> float:
        return self.board.metric.chance(len(self.board.record["classes"]))

    def place(self, share: float) -> str:
        """Return a score's position along a strip."""
        low, high = self.axis
        return f"{100 * min(max((share - low) / (high - low), 0), 1):.2f}%"


@dataclass(frozen=True, eq=False)
class Report:
    """The comparison of some runs, as ``compare`` returns it.

    ``summary``, ``overview``, ``comparisons`` and ``meta_analysis`` are its tables.

    Parameters
    ----------
    boards
        The leaderboards: one for each data set and protocol.
    test
        ``permutation`` or ``wilcoxon``, for pairs of configurations.
    unread
        Why any results folder was left out.
    """

    boards: Sequence[Board]
    test: str = "permutation"
    unread: Sequence[str] = ()

    @cached_property
    def summary(self) -> pd.DataFrame:
        return leaderboards.summary_table(self.boards)

    @cached_property
    def models_by_data(self) -> Overview:
        return Overview(self.boards)

    @cached_property
    def overview(self) -> pd.DataFrame:
        return self.models_by_data.frame()

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        return contrasts.comparison_table(self.boards, self.test)

    @cached_property
    def meta_analysis(self) -> pd.DataFrame:
        return contrasts.meta_table(self.boards, self.test)

    def meta_table(self, most: int | None = None) -> Table | None:
        """Return the meta-analysis as it is printed, if there is one."""
        rows = self.meta_analysis
        return tables.meta_analysis_table(rows, self.boards[0].metric, most) if len(rows) else None

    @property
    def runs(self) -> list[Run]:
        return [run for board in self.boards for entry in board.entries for run in entry.runs]

    @cached_property
    def sections(self) -> list[Section]:
        stems = [file_stem(board.title) for board in self.boards]
        pairs = self.comparisons
        return [
            Section(
                board,
                stem if stems.count(stem) == 1 else f"{stem}-{number}",
                pairs[(pairs["data"] == board.data) & (pairs["protocol"] == board.protocol)],
            )
            for number, (board, stem) in enumerate(zip(self.boards, stems, strict=True), 1)
        ]

    def write_page(self, folder: Path) -> Path:
        """Write ``report.html`` alone."""
        runs = self.runs
        single = runs[0] if len(runs) == 1 else None
        entries = [entry for board in self.boards for entry in board.entries]
        marks = {mark for entry in entries for mark in entry.marks}

        def link(entry: Entry) -> str:
            place = Path(os.path.relpath(entry.runs[0].path, folder))
            return "" if place == Path() else "./" + quote(os.fsencode((place / PAGE).as_posix()))

        return write_page(
            "report.html",
            folder / PAGE,
            report=self,
            name=folder.resolve().name,
            single=single,
            configuration=_configuration(single) if single else "",
            n_configurations=len(entries),
            marks={mark: meaning for mark, meaning in MARKS.items() if mark in marks},
            meta=self.meta_table(_MOST_PAIRS),
            overview=self.models_by_data if len(self.boards) > 1 else None,
            sign=sign,
            colour=lambda entry: look(entry.series)["color"],
            other_scores=tables.other_scores,
            tests_note=tables.tests_note,
            link=link,
            is_finite=math.isfinite,
        )

    def write(self, folder: Path | str) -> Path:
        """Write the page, ``summary.csv``, ``comparisons.csv`` and the files in ``report/``."""
        folder = Path(folder)
        write_csv(self.summary, folder / "summary.csv")
        write_csv(self.comparisons, folder / "comparisons.csv")
        _replace_files(folder / FILES, self._write_files(folder / FILES))
        return self.write_page(folder)

    def _write_files(self, folder: Path) -> Iterator[Path]:
        frames = {
            "subjects.csv": leaderboards.subject_table(self.boards),
            "overview.csv": self.overview,
            "dropped.csv": tables.dropped_trials(self.boards),
            "meta_analysis.csv": self.meta_analysis,
        }
        texts = {}
        if len(self.boards) > 1:
            texts["overview.tex"] = self.models_by_data.table().to_latex()
        if meta := self.meta_table():
            texts["meta_analysis.tex"] = meta.to_latex()
        for section in self.sections:
            for name, table in {"leaderboard": section.leaderboard, **section.tables(None)}.items():
                if table.rows:
                    texts[f"{section.stem}-{name}.tex"] = table.to_latex()
            texts[f"{section.stem}-methods.txt"] = section.methods + "\n"
            texts[f"{section.stem}-methods.tex"] = latex(section.methods) + "\n"
            for chart in section.charts:
                yield chart.save(folder / f"{section.stem}-{file_stem(chart.name)}.svg")
        for name, frame in frames.items():
            write_csv(frame, folder / name)
        for name, content in texts.items():
            write_text(folder / name, content)
        yield from (folder / name for name in [*frames, *texts])


def _replace_files(folder: Path, files: Iterator[Path]) -> None:
    """Remove what an earlier report wrote and this one does not; never a file of the user's."""
    index = folder / ".written"
    earlier = set(index.read_text().split()) if index.is_file() else set()
    written = {file.name for file in files}
    for file in folder.iterdir():
        if file.name in earlier - written:
            file.unlink()
    write_text(index, "\n".join(sorted(written)) + "\n")


def _configuration(run: Run) -> str:
    shown: dict[str, object] = {"seed": run.record["seed"]}
    flat = naming.flatten(run.config)
    for group in naming.GROUPS:
        if own := naming.only(flat, [group]):
            shown[group] = {key.partition(".")[2]: value for key, value in own.items()}
    shown["versions"] = run.record["versions"]
    return yaml.safe_dump(shown, sort_keys=False, allow_unicode=True)


def _readable_runs(out: Path) -> tuple[list[Run], list[str]]:
    if not out.is_dir():
        raise InputError(f"{out} is not a folder. Give the folder that train's out= named.")
    runs, unread = [], []
    for record in sorted(out.rglob("run.json")):
        if (record.parent / "config.yaml").is_file():
            try:
                run = open_run(record.parent)
                _ = run.config, run.predictions, run.scores
                runs.append(run)
            except InputError as error:
                unread.append(str(error))
    if not runs:
        raise InputError(
            "\n".join(unread)
            or f"{out} holds no results: no folder in it has a run.json. "
            "Give the folder that train's out= named."
        )
    return runs, unread


def compare(
    runs: Path | str | Sequence[Run],
    *,
    metric: str | Callable[..., float] = "accuracy",
    test: str = "permutation",
) -> Report:
    """Compare runs, or all that are below a folder. A damaged one is noted and left out.

    Parameters
    ----------
    runs
        A folder, or opened runs.
    metric
        The score to rank by: ``accuracy``, ``balanced_accuracy``, ``roc_auc``, ``kappa``, ``f1``,
        or a function of ``(y_true, y_pred)``, which may be named as ``FILE.py:name``.
    test
        ``permutation`` or ``wilcoxon``: whether pairs are tested on their differences, or on the
        ranks of those.

    Returns
    -------
    Report
        Its tables, and ``write`` for the files.
    """
    check_choice("test", test, TESTS)
    found, unread = _readable_runs(Path(runs)) if isinstance(runs, Path | str) else (runs, [])
    if not found:
        raise InputError("There are no runs to compare.")
    return Report(leaderboards.leaderboards(found, metric_named(metric)), test, unread)


def write_run_report(run: Run) -> Path:
    """Write one run's ``report.html``."""
    return compare([run]).write_page(run.path)


def refresh_run_reports(runs: Sequence[Run], progress: Progress | None = None) -> None:
    """Write the pages that are missing or older than their results, where the folder allows."""
    stale = [
        run
        for run in runs
        if not (page := run.path / PAGE).is_file()
        or page.stat().st_mtime < (run.path / "run.json").stat().st_mtime
    ]
    for done, run in enumerate(stale, 1):
        with suppress(OSError):
            write_run_report(run)
        if progress:
            progress(done, len(stale))
