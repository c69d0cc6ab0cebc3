"""A quick part of ``python -m benchmarks.claims``: the real LDA decoder on seeded studies."""

import pytest
from scipy import stats

from benchmarks.claims.fits import fit_study
from benchmarks.claims.studies import CASES
from bistable_dl.results.claims.verdict import judge
from bistable_dl.results.scores import chance_threshold

pytestmark = pytest.mark.filterwarnings("ignore:Only one sample")
STUDIES = 12
NAMES = ("subjects_biased", "patients", "one_subject_runs", "pooled", "early_to_late")


def verdicts(study):
    return [judge(rows, study.table, study.trained_on) for rows in study.predictions]


def test_null_studies_are_seldom_claimed_and_planted_effects_mostly():
    studies = [fit_study(CASES[name], seed) for name in NAMES for seed in range(STUDIES)]
    nulls, effects = zip(*((each[0], each[-1]) for each in map(verdicts, studies)), strict=True)
    allowed = stats.binom.isf(0.01, len(studies), 0.05)
    assert sum(verdict.above_chance for verdict in nulls) <= allowed
    assert sum(verdict.above_chance for verdict in effects) >= 0.7 * len(studies)
    # These nulls are hard ones: the binomial threshold falls for them.
    hits = [study.predictions[0].eval("label == predicted") for study in studies]
    assert sum(x.mean() > chance_threshold(len(x)) for x in hits) > 2 * allowed


@pytest.mark.parametrize("name", ["random_percepts", "blocks_percepts"])
def test_neighbours_with_persistent_labels_are_not_testable(name):
    (verdict,) = verdicts(fit_study(CASES[name], 0))
    assert verdict.label == "not testable" and not verdict.above_chance
    assert "protocol.gap=" in verdict.sentence and "protocol.by=run" in verdict.sentence
