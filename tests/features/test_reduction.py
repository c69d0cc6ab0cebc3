import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.decomposition import PCA

from bistable_dl.features.reduction import f_ratios, reductions
from bistable_dl.training.decoders.wavelet.classifiers import inner_folds, subsample

RNG = np.random.default_rng(0)
X = RNG.standard_normal((60, 4)) @ RNG.standard_normal((4, 12)) + RNG.normal(0, 0.3, (60, 12))
Y = np.arange(60) % 3


def test_f_ratios_are_scipys():
    assert f_ratios(X, Y) == pytest.approx(stats.f_oneway(*(X[k == Y] for k in range(3)))[0])


def test_f_ratio_selection_takes_a_perfect_feature_and_never_a_constant():
    x = np.column_stack([np.full(60, 0.1), X, Y])
    (reduction,) = reductions(x, Y, "f_ratio", [13])
    assert reduction.columns[0] == 13
    assert 0 not in reduction.columns


@pytest.mark.parametrize("share", [0.5, 0.95, 0.999])
def test_pca_is_scikit_learns_up_to_sign_and_one_scale(share):
    expected = PCA(share).fit_transform(stats.zscore(X))
    (reduction,) = reductions(X, Y, "pca", [share])
    assert np.abs(reduction(X)) == pytest.approx(np.abs(expected) / expected.std())


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 12)), min_size=2, max_size=60),
    st.integers(2, 10),
)
def test_inner_folds_keep_groups_whole_and_every_class_in_training(rows, folds):
    y, groups = np.array(rows).T
    masks = inner_folds(y, groups, folds, np.random.default_rng(0))
    assert np.all(np.sum(masks, axis=0) <= 1)
    for held in masks:
        assert not set(groups[held]) & set(groups[~held])
        assert set(y[~held]) == set(y)


def test_inner_folds_are_stratified_and_test_every_trial():
    y = np.repeat([0, 1], [10, 20])
    masks = inner_folds(y, np.arange(30), 5, np.random.default_rng(0))
    assert [np.bincount(y[held]).tolist() for held in masks] == [[2, 4]] * 5


def test_subsampling_keeps_all_of_the_smaller_class():
    y = np.tile([0] + [1] * 7, 9)
    rows = subsample(y, np.random.default_rng(0))
    assert np.bincount(y[rows]).tolist() == [9, 9]
    assert len(set(rows)) == 18
