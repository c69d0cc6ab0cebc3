"""What a leaderboard allows one to say, in a few sentences."""

import numpy as np
import pandas as pd

from bistable_dl._viz.text import counted, interval, metric_name, percent, spoken
from bistable_dl.results.comparison.leaderboards import Board, Entry, headline_rows
from bistable_dl.stats import ALPHA


def _some(names: list[str], most: int = 3) -> str:
    return spoken(names) if len(names) <= most else f"{len(names)} other configurations"


def _level(best: Entry, alone: bool) -> str:
    mean, low, high = best.score
    metric = metric_name(best.metric)
    claim = f"reaches a mean {metric} of" if alone else f"has the highest mean {metric},"
    sentence = f"{best.name} {claim} {percent(mean)} %"
    if np.isfinite(low):
        sentence += f" (95 % interval {interval(low, high)})"
    if np.isfinite(best.threshold):
        side = "above" if mean > best.threshold + 1e-9 else "not above"
        sentence += f", {side} the chance threshold of {percent(best.threshold)} %"
    return sentence + "."


def _rivals(best: Entry, comparisons: pd.DataFrame) -> list[str]:
    rows = comparisons[comparisons["a"] == best.name]
    if rows.empty:
        return ["No finished configuration shares its trials and protocol, so it was not tested."]
    subjects = int(rows["subjects"].max())
    if subjects < 2:
        return ["With one subject, configurations cannot be tested against each other."]
    beaten = rows["significant"] & (rows["difference"] > 0)
    parts = []
    if beaten.any():
        parts.append(f"is significantly better than {_some(list(rows['b'][beaten]))}")
    if not beaten.all():
        parts.append(f"is not shown to be better than {_some(list(rows['b'][~beaten]))}")
    sentences = [f"It {', but '.join(parts)}."]
    pairs = len(rows) * (len(rows) + 1) // 2
    if pairs * 2.0 ** (1 - subjects) > ALPHA:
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
        return f"No subject has trials of every class, so {metric_name(board.metric)} is undefined."
    sentences = [_level(best, alone=len(board.scored) == 1)]
    if not best.testable:
        done = best.scored[0].record
        sentences.append(f"Only {done['folds_done']} of {done['n_folds']} folds are finished.")
    if len(board.scored) > 1:
        sentences += _rivals(best, comparisons)
    elif len(best.subjects) > 1:
        sentences.append(
            f"Subjects above their own threshold: {best.subjects_above_chance} of "
            f"{len(best.subjects)}."
        )
    run = best.scored[0]
    return " ".join([*sentences, headline_rows(run.predictions, run.record["tags"])[1]]).strip()
