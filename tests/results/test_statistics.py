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


def test_bootstrap_interval_agrees_with_scipy():
    scores = np.random.default_rng(0).normal(0.7, 0.1, 16)
    expected = stats.bootstrap((scores,), np.mean, method="percentile", rng=1).confidence_interval
    np.testing.assert_allclose(mean_interval(scores)[1:], expected, atol=0.002)


def test_meta_analysis_p_value_is_scipys_stouffer():
    rng = np.random.default_rng(3)
    sets = [rng.normal(mean, 0.05, n) for mean, n in [(0.03, 8), (0.04, 10), (-0.02, 6)]]
    halves = [scipy_sign_flips(x) / 2 for x in sets]
    greater = [p if x.mean() > 0 else 1 - p for p, x in zip(halves, sets, strict=True)]
    one_sided = stats.combine_pvalues(greater, "stouffer", np.sqrt([8, 10, 6])).pvalue
    assert ours.meta_analysis(sets).p_value == pytest.approx(2 * min(one_sided, 1 - one_sided))


def test_random_effects_match_a_case_worked_by_hand():
    # Weights 1 and 1/3 give a mean of 1, Q = 4 and tau² = (4 - 1) / (1/2) = 6; then 1/7 and 1/9.
    assert ours.random_effects([0, 4], [1, 3]) == pytest.approx((1.75, np.sqrt(63 / 16), 0.75))
    assert ours.random_effects([1, 1], [2, 2]) == pytest.approx((1, 1, 0))


def allowed(repeats):
    """The most rejections that a true rate of 5 % gives, but for one time in a hundred."""
    return stats.binom.ppf(0.99, repeats, 0.05)


def null_scores(rng, models, subjects):
    return rng.binomial(45, rng.uniform(0.5, 0.9, subjects), (models, subjects)) / 45


@pytest.mark.parametrize("test", ours.TESTS)
def test_equal_decoders_are_told_apart_at_no_more_than_the_nominal_rate(test):
    rng = np.random.default_rng(0)
    single = family = pooled = 0
    for _ in range(1000):
        a, b, c = null_scores(rng, 3, 12)
        p = [ours.paired_p_value(x, test) for x in (a - b, a - c, b - c)]
        single += p[0] <= 0.05
        family += (ours.holm(p) <= 0.05).any()
        sets = [np.subtract(*null_scores(rng, 2, n)) for n in (6, 9, 16)]
        pooled += ours.meta_analysis(sets, test).p_value <= 0.05
    assert 10 < min(single, family, pooled) <= max(single, family, pooled) <= allowed(1000)


def test_unequal_parts_count_for_less():
    assert ours.effective_count([45] * 16) == 720
    # The variance of the mean of two shares is (1/10 + 1/90) / 4 = 1/36 of one trial's.
    assert ours.effective_count([10, 90]) == 36
