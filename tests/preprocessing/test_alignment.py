import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import fractional_matrix_power

from bistable_dl import Trials
from bistable_dl.preprocessing.alignment import align_trials, alignment_leaks


def table(labels, **columns):
    data = np.zeros((len(labels), 1, 1))
    return Trials.from_arrays(data, list(labels), sfreq=1, **columns).table


def signals(seed, count=12):
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(count, 3, 3)) + 3 * np.eye(3)
    return (mixing @ rng.normal(size=(count, 3, 40))).astype(np.float32)


def covariance(x):
    return np.einsum("nct,ndt->cd", x, x) / (len(x) * x.shape[2])


def test_each_session_or_each_whole_subject_becomes_white():
    x = signals(0) * np.tile([1, 1, 1, 4, 4, 4], 2)[:, None, None].astype(np.float32)
    rows = table("ab" * 6, subject=list("111111222222"), session=list("xxxyyy" * 2))
    by_session, by_subject = align_trials(x, rows, "session"), align_trials(x, rows, "subject")
    np.testing.assert_array_equal(by_session, align_trials(x, rows, "euclidean"))
    np.testing.assert_allclose(covariance(by_session[3:6]), np.eye(3), atol=1e-4)
    np.testing.assert_allclose(covariance(by_subject[6:]), np.eye(3), atol=1e-4)
    assert np.trace(covariance(by_subject[3:6])) > 4 * np.trace(covariance(by_subject[:3]))


@given(st.integers(0, 1000), st.permutations(range(12)), st.integers(0, 11))
def test_causal_alignment_whitens_a_trial_by_those_up_to_it_in_time(seed, onsets, row):
    x = signals(seed)
    aligned = align_trials(x, table("ab" * 6, onset=onsets), "causal")
    so_far = x[np.array(onsets) <= onsets[row]].astype(float)
    expected = fractional_matrix_power(covariance(so_far), -0.5) @ x[row]
    np.testing.assert_allclose(aligned[row], expected, atol=1e-3)


def verdicts(rows, kind):
    return [leak["voids_claim"] for leak in alignment_leaks(rows, kind)]


def test_groups_of_one_class_void_the_claim():
    by_session = table("aabb" * 2, subject=list("11112222"), session=list("xxyy" * 2))
    assert verdicts(by_session, "euclidean") == [True]
    assert "data.align=subject" in alignment_leaks(by_session, "session")[0]["message"]
    assert verdicts(by_session, "subject") == verdicts(by_session, None) == []
    assert verdicts(table("aabb", subject=list("1122")), "subject") == [True]


def test_one_subject_who_lacks_a_class_is_only_a_caution():
    rows = table("ab" * 9 + "aa", subject=np.repeat(range(10), 2))
    assert verdicts(rows, "euclidean") == [False]


@pytest.mark.parametrize(("blocked", "expected"), [(True, [True]), (False, [])])
def test_causal_alignment_of_sessions_that_open_with_one_class_voids_the_claim(blocked, expected):
    rng, block = np.random.default_rng(0), list("a" * 10 + "b" * 10)
    rows = pd.concat(
        table(block if blocked else rng.permutation(block), subject=subject, onset=np.arange(20))
        for subject in range(6)
    )
    assert verdicts(rows, "causal") == expected
    assert verdicts(rows, "session") == []
