"""Print the table of ``docs/report.md``: the level and the power of each test, in %.

Fitting takes about 25 CPU-minutes, and is kept, so that a changed test needs no refit.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.claims.fits import Fitted, fitted_studies
from benchmarks.claims.studies import CASES, Case
from bistable_dl.results.claims.design import NotTestableError, Tested, choose_design
from bistable_dl.results.claims.runs import mean_recall
from bistable_dl.results.claims.verdict import Verdict, by_design, by_refits, corrected
from bistable_dl.stats import ALPHA, TESTS, UnitScores, meta_analysis, paired_test

POOLED = ("subjects", "subjects_percepts", "early_to_late")


def _judged(case: Case, study: Fitted) -> tuple[list[Verdict], list[UnitScores]]:
    chance = 1 / case.study.classes
    if case.protocol.permutations:
        pairs = zip(study.predictions, study.refits, strict=True)
        return [by_refits(mean_recall(p), null, "", chance) for p, null in pairs], []
    tested = Tested.of(study.table, [(study.predictions[0], study.trained_on)])
    try:
        design = choose_design(tested)
    except NotTestableError:
        return [Verdict(chance=chance)] * len(study.predictions), []
    designs = [replace(design, tested=replace(tested, predictions=p)) for p in study.predictions]
    scores = [design.balanced_accuracy() for design in designs] if case.paired else []
    return list(map(by_design, designs)), scores


def _pairs(scores: list[UnitScores]) -> dict[str, UnitScores]:
    return {
        "both useless": scores[0] - scores[1],
        "equally good": scores[2] - scores[3],
        "one better": scores[2] - scores[0],
    }


def _claims(case: Case, verdicts: list[Verdict]) -> Iterator[tuple[str, bool]]:
    null, (low, high) = verdicts[0], verdicts[0].interval
    yield "tested", bool(null.test)
    yield "level", any(v.above_chance for v in corrected(verdicts[: case.rivals]))
    yield "interval misses", low > null.chance or high < null.chance
    if case.effect:
        yield "power", corrected([*verdicts[1 : case.rivals], verdicts[-1]])[-1].above_chance


def _print(name: str, claims: dict[str, list[bool]], remark: str = "") -> None:
    shares = ", ".join(f"{key} {100 * np.mean(found):.1f}" for key, found in claims.items())
    print(f"{name}: {shares}{remark}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.claims", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--studies", type=int, default=500, help="of each case (default: 500)")
    parser.add_argument(
        "--fits", type=Path, default=Path("runs/claims"), help="where fits are kept"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    warnings.filterwarnings("ignore", "Only one sample")  # a class can be that rare in a fold
    differences = defaultdict(list)
    for name in arguments.cases or CASES:
        case, claims, scored = CASES[name], defaultdict(list), []
        for study in fitted_studies(name, arguments.studies, arguments.fits):
            verdicts, scores = _judged(case, study)
            scored.append(verdicts[-1].score)
            for key, claimed in _claims(case, verdicts):
                claims[key].append(claimed)
            if scores:
                differences[name].append(_pairs(scores))
        _print(name, claims, f" at {100 * np.nanmean(scored):.0f}" if case.effect else "")
        for test in TESTS if case.paired else ():
            called = defaultdict(list)
            for key, pair in (item for pairs in differences[name] for item in pairs.items()):
                called[key].append(paired_test(pair, test)[1] <= ALPHA)
            _print(f"  pairs by {test}", called)
    for test in TESTS if set(POOLED) <= set(differences) else ():
        called = defaultdict(list)
        for sets in zip(*(differences[name] for name in POOLED), strict=False):
            for key in sets[0]:
                pooled = meta_analysis([pairs[key] for pairs in sets], test)
                called[key].append(pooled.p_value <= ALPHA)
                called[f"{key} (interval)"].append(pooled.low > 0 or pooled.high < 0)
        _print(f"meta-analysis by {test}", called)


if __name__ == "__main__":
    main()
