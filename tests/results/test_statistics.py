from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bistable_dl import stats as ours
from bistable_dl.results.scores import mean_interval


def scipy_sign_flips(differences, resamples=np.inf):
    return stats.permutation_test(
        (differences,), np.sum, permutation_type="samples", n_resamples=resamples, rng=1
    ).pvalue


@given(st.lists(st.integers(-6, 6), min_size=2, max_size=9))
def test_permutation_test_equals_scipys_with_ties_and_zeros(counts):
    # SciPy gets the whole numbers, whose ties are exact; ours are blurred as real scores are.
    differences = (np.array(counts) + 17) / 45 - 17 / 45
    assert ours.paired_p_value(differences) == pytest.approx(
        scipy_sign_flips(np.array(counts) * 1.0)
    )


@pytest.mark.parametrize("n", [5, 16, 30])
def test_wilcoxon_equals_scipys_exact_test(n):
    differences = np.random.default_rng(n).normal(0.4, 1, n)
    expected = stats.wilcoxon(differences, method="exact").pvalue
    assert ours.paired_p_value(differences, "wilcoxon") == pytest.approx(expected)


def test_wilcoxon_equals_scipys_with_ties_and_zeros():
    counts = np.array([3, 3, -1, 0, 2, 1, 4, -2, 3])
    expected = stats.wilcoxon(counts, method=stats.PermutationMethod()).pvalue
    assert ours.paired_p_value((counts + 20) / 45 - 20 / 45, "wilcoxon") == pytest.approx(expected)


def test_many_subjects_are_sampled_and_agree_with_scipy():
    differences = np.random.default_rng(0).normal(0.15, 1, 60)
    p = ours.paired_p_value
    assert p(differences) == pytest.approx(scipy_sign_flips(differences, 20_000), abs=0.01)
    assert p(differences, "wilcoxon") == pytest.approx(stats.wilcoxon(differences).pvalue, abs=0.01)


def test_holm_follows_its_definition_and_skips_undefined_values():
    adjusted = ours.holm([0.01, 0.04, np.nan, 0.03, 0.005, 0.6])
    np.testing.assert_allclose(adjusted, [0.04, 0.09, np.nan, 0.09, 0.025, 0.6])


def test_effect_size_is_scipys_t_over_root_n():
    differences = np.random.default_rng(0).normal(0.3, 1, 12)
    t = stats.ttest_1samp(differences, 0).statistic
    assert ours.effect_size(differences) == pytest.approx(t / np.sqrt(12))


def test_too_little_to_test_is_undefined():
    assert np.isnan(ours.paired_p_value([0.2, np.nan]))
    assert np.isnan(ours.effect_size([0.1, 0.3 - 0.2, 0.1]))
    assert ours.paired_p_value([0, 0, 0]) == 1


def by_subject(values, dependence=ours.Dependence.NONE):
    return ours.UnitScores({(f"{k}", frozenset(), 0): x for k, x in enumerate(values)}, dependence)


def test_independent_scores_get_scipys_t_test_and_interval():
    scores = np.random.default_rng(0).normal(0.55, 0.1, 9)
    estimate = by_subject(scores).estimate()
    expected = stats.ttest_1samp(scores, 0.5, alternative="greater")
    assert estimate.p_above(0.5) == pytest.approx(expected.pvalue)
    assert estimate.interval == pytest.approx(stats.ttest_1samp(scores, 0).confidence_interval())
    shared = by_subject(scores, ours.Dependence.MUTUAL).estimate()
    assert shared.error == pytest.approx(np.sqrt(2) * stats.sem(scores))
    assert mean_interval(scores)[1:] == pytest.approx(shared.interval)


def test_the_detectable_effect_is_found_four_times_in_five():
    effect = ours.Estimate(0, 1, 11).detectable()
    assert stats.nct.sf(stats.t.isf(0.05, 11), 11, effect) == pytest.approx(0.8, abs=0.01)


def test_the_jackknife_drops_each_subject_as_source_and_as_target():
    matrix = np.random.default_rng(1).normal(size=(6, 6))
    np.fill_diagonal(matrix, np.nan)
    values = {(f"{t}", frozenset(f"{s}"), 0): x for (s, t), x in np.ndenumerate(matrix) if s != t}
    dropped = [np.nanmean(np.delete(np.delete(matrix, k, 0), k, 1)) for k in range(6)]
    estimate = ours.UnitScores(values, ours.Dependence.CROSSED).estimate()
    assert (estimate.mean, estimate.freedom) == (pytest.approx(np.nanmean(matrix)), 5)
    assert estimate.error == pytest.approx(np.sqrt(5 * np.var(dropped)))


def test_a_few_units_that_tie_by_luck_prove_nothing():
    tied = replace(by_subject([0.55] * 3), resolution=1 / 20)
    sorted_by_luck = ours.UnitScores({(f"{k}", frozenset(), k % 2): 1.0 for k in range(4)})
    assert min(scores.estimate(0.5).p_above(0.5) for scores in (tied, sorted_by_luck)) > 0.05


def test_meta_analysis_p_value_is_scipys_stouffer():
    rng = np.random.default_rng(3)
    sets = [rng.normal(mean, 0.05, n) for mean, n in [(0.03, 8), (0.04, 10), (-0.02, 6)]]
    halves = [scipy_sign_flips(x) / 2 for x in sets]
    greater = [p if x.mean() > 0 else 1 - p for p, x in zip(halves, sets, strict=True)]
    one_sided = stats.combine_pvalues(greater, "stouffer", np.sqrt([8, 10, 6])).pvalue
    pooled = ours.meta_analysis(list(map(by_subject, sets)))
    assert pooled.p_value == pytest.approx(2 * min(one_sided, 1 - one_sided))


def test_random_effects_match_a_case_worked_by_hand():
    # Weights 1 and 1/3 give a mean of 1, Q = 4 and tau² = (4 - 1) / (1/2) = 6; then 1/7 and 1/9.
    pooled, heterogeneity = ours.random_effects([0, 4], [1, 3])
    assert (*astuple(pooled), heterogeneity) == pytest.approx((1.75, np.sqrt(63 / 16), 1, 0.75))
    assert ours.random_effects([1, 1], [2, 2]) == (ours.Estimate(1, 1, 1), 0)


def test_unequal_parts_count_for_less():
    assert ours.effective_count([45] * 16) == 720
    # The variance of the mean of two shares is (1/10 + 1/90) / 4 = 1/36 of one trial's.
    assert ours.effective_count([10, 90]) == 36
