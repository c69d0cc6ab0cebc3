"""What a leaderboard allows one to say, in a few sentences."""

import numpy as np
import pandas as pd

from bistable_dl._viz.text import counted, spoken
from bistable_dl.results.claims.runs import headline_rows
from bistable_dl.results.comparison.entry import Entry
from bistable_dl.results.comparison.leaderboards import Board
from bistable_dl.stats import ALPHA, SIGN_FLIP_TESTS


def _some(names: list[str], most: int = 3) -> str:
    return spoken(names) if len(names) <= most else f"{len(names)} other configurations"


def _level(best: Entry, alone: bool) -> str:
    metric = best.metric
    claim = (
        f"reaches a mean {metric.words} of" if alone else f"has the highest mean {metric.words},"
    )
    return f"{best.name} {claim} {metric.shown(best.score[0])}{' %' * metric.is_share}."


def _rivals(best: Entry, comparisons: pd.DataFrame) -> list[str]:
    rows = comparisons[comparisons["a"] == best.name]
    if rows.empty:
        alone = "No testable configuration shares its trials and protocol, so it was not compared."
        return [alone] if best.paired else []
    beaten = rows["significant"] & (rows["difference"] > 0)
    parts = []
    if beaten.any():
        parts.append(f"is significantly better than {_some(list(rows['b'][beaten]))}")
    if not beaten.all():
        parts.append(f"is not shown to be better than {_some(list(rows['b'][~beaten]))}")
    sentences = [f"It {', but '.join(parts)}."]
    subjects, pairs = int(rows["subjects"].max()), len(comparisons)
    exact = rows["test"].iloc[0].startswith(tuple(SIGN_FLIP_TESTS.values()))
    if exact and pairs * 2.0 ** (1 - subjects) > ALPHA:
        sentences.append(
            f"With {subjects} subjects and {counted(pairs, 'pair')}, no difference could have "
            "reached significance."
        )
    return sentences


def findings(board: Board, comparisons: pd.DataFrame) -> str:
    """Return the conclusion, given the board's rows of ``comparisons.csv``."""
    if not board.scored:
        return "No fold has finished, so there is nothing to score."
    best = board.scored[0]
    if np.isnan(best.score[0]):
        level = f"No subject has trials of every class, so {board.metric.words} is undefined."
    else:
        level = _level(best, alone=len(board.scored) == 1)
    sentences = [level, best.verdict.sentence]
    run = best.scored[0]
    if not best.finished:
        sentences.append(f"{run.record['folds_done']} of {run.record['n_folds']} are finished.")
    if len(board.scored) > 1:
        sentences += _rivals(best, comparisons)
    if board.unequal_sight:
        others = sorted({entry.seen_words for entry in board.scored} - {best.seen_words})
        sentences.append(
            f"These are not equals: of the test subject, {best.name} saw {best.seen_words}, and "
            f"others {' or '.join(others)}."
        )
    return " ".join([*sentences, headline_rows(run.predictions, run.record["tags"])[1]]).strip()
