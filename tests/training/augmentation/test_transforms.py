import pickle

import mne
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl import Trials
from bistable_dl.errors import InputError
from bistable_dl.training.augmentation import settings as kinds
from bistable_dl.training.augmentation.settings import Augment, Mirror, OwnTransform
from bistable_dl.training.augmentation.twins import twins
from tests.toy import toy_trials

TRIALS = toy_trials(subjects=1, classes=3)
X, Y = torch.tensor(TRIALS.data) * 1e5, torch.tensor(TRIALS.y)
SEEDS = st.integers(0, 2**31 - 1)


def applied(step, seed=0, x=X, y=Y):
    return Augment(step).on_batches(TRIALS)(x, y, seed)


def info(names, types="eeg"):
    return mne.create_info(list(names), 100.0, types)


def test_mirroring_exchanges_hemispheres_and_the_named_classes():
    x, y = applied(Mirror(swap=["left", "right"], probability=1))
    assert torch.equal(x, X[:, [1, 0, 3, 2, 5, 4]])
    assert y.tolist() == [{0: 1, 1: 0, 2: 2}[label] for label in Y.tolist()]


@given(st.permutations(["C3", "C4", "Cz", "FC1", "FC2", "T9", "T10", "F7-T7", "F8-T8"]), SEEDS)
def test_mirroring_twice_is_the_identity(names, seed):
    data = np.random.default_rng(seed).normal(size=(4, len(names), 5))
    trials = Trials.from_arrays(data, list("abcd"), sfreq=10, ch_names=names)
    mirror = Augment(Mirror(swap=[["a", "b"], ["c", "d"]], probability=1)).on_batches(trials)
    x, y = torch.tensor(trials.data), torch.tensor(trials.y)
    once = mirror(x, y, seed)
    twice = mirror(*once, seed)
    assert once[1].tolist() == [1, 0, 3, 2]
    assert torch.equal(once[0][:, names.index("T9")], x[:, names.index("T10")])
    assert torch.equal(twice[0], x)
    assert torch.equal(twice[1], y)


def test_twins_by_position_agree_with_those_by_name():
    cap = mne.channels.make_standard_montage("biosemi64")
    named = info(cap.ch_names).set_montage(cap)
    unnamed = named.copy()
    mne.rename_channels(unnamed, {name: f"X{n}" for n, name in enumerate(cap.ch_names)})
    assert twins(unnamed)[0].tolist() == twins(named)[0].tolist()


def test_mirrored_magnetometers_record_what_a_mirrored_source_gives():
    helmet = mne.channels.read_meg_canonical_info("neuromag")
    helmet = mne.pick_info(helmet, mne.pick_types(helmet, meg="mag"))
    places = np.array([channel["loc"] for channel in helmet["chs"]])

    def field(position, moment):
        offsets = places[:, :3] - position
        vectors = np.cross(moment, offsets) / np.linalg.norm(offsets, axis=1, keepdims=True) ** 3
        return (vectors * places[:, 9:12]).sum(1)

    order, signs = twins(helmet)
    left, right = field([-0.04, 0, 0.03], [1, 2, 0]), field([0.04, 0, 0.03], [-1, 2, 0])
    assert np.corrcoef(signs * left[order], right)[0, 1] > 0.99


@pytest.mark.parametrize(
    ("channels", "words"),
    [
        (info(["C3", "C4", "F7"]), "for F7, by name"),
        (info(["one", "two"]), "one, two, by position"),
        (info(["MEG0112"], "grad"), "planar gradiometers"),
    ],
)
def test_channels_without_a_twin_are_refused(channels, words):
    with pytest.raises(InputError, match=words):
        twins(channels)


@pytest.mark.parametrize(
    ("swap", "words"),
    [
        (None, "needs the classes"),
        (["left", "rihgt"], "Did you mean 'right'"),
        (["left"], "must be two classes"),
        ([["left", "right"], ["left", "feet"]], "twice"),
    ],
)
def test_the_classes_to_swap_must_be_given_rightly(swap, words):
    with pytest.raises(InputError, match=words):
        Mirror(swap=swap).check(TRIALS)


@given(SEEDS)
def test_a_shifted_trial_is_a_window_of_the_reflected_signal(seed):
    x, _ = applied(kinds.Shift(seconds=0.125, probability=1), seed)
    padded = np.pad(X.numpy(), [(0, 0), (0, 0), (8, 8)], "reflect")
    starts = [
        [np.array_equal(wide[:, start : start + 64], trial) for start in range(17)].index(True)
        for wide, trial in zip(padded, x.numpy(), strict=True)
    ]
    assert len(set(starts)) > 3


def test_noise_has_the_asked_share_of_each_channels_deviation():
    scaled = X * torch.logspace(-3, 2, 6)[:, None]
    x, _ = applied(kinds.Noise(scale=0.3, probability=1), x=scaled)
    shares = ((x - scaled).std(2) / scaled.std(2)).mean(0)
    np.testing.assert_allclose(shares, 0.3, rtol=0.08)


def test_dropped_channels_are_zero_and_the_others_untouched():
    x, _ = applied(kinds.ChannelDropout(share=0.25, probability=1))
    dropped = (x == 0).all(2)
    assert torch.equal(x[~dropped], X[~dropped])
    assert 0.15 < dropped.float().mean() < 0.35


@given(SEEDS)
def test_recombined_spans_come_from_the_same_time_and_class(seed):
    x, y = applied(kinds.Recombine(segments=4, probability=1), seed)
    for new, old in zip(x.split(16, 2), X.split(16, 2), strict=True):
        donors = (new[:, None] == old).flatten(2).all(2).float().argmax(1)
        assert torch.equal(old[donors], new)
        assert torch.equal(Y[donors], y)
    assert not torch.equal(x, X)


def test_mixup_has_the_expected_loss_of_mixing_the_labels():
    y = torch.arange(40_000) % 2
    x = (2.0 * y - 1)[:, None, None]
    loss = torch.nn.functional.binary_cross_entropy_with_logits
    mixed, kept = applied(kinds.Mixup(alpha=0.6), x=x, y=y)
    rng = np.random.default_rng(1)
    weight, other = torch.tensor(rng.beta(0.6, 0.6, len(y))), y[rng.permutation(len(y))]
    soft = weight * y + (1 - weight) * other
    expected = loss(3 * (2 * soft - 1), soft)
    np.testing.assert_allclose(loss(3 * mixed.flatten(), kept.float()), expected, rtol=0.04)


def jitter(x, y, sfreq, size=1.0):
    x += size * torch.randn_like(x) + np.random.rand() * sfreq
    return x


STEPS = [
    Mirror(swap=[]),
    kinds.Shift(),
    kinds.Noise(),
    kinds.ChannelDropout(share=0.6),
    kinds.Recombine(),
    kinds.Mixup(probability=0.5),
    OwnTransform(code=jitter, options={"size": 2}),
]


@pytest.mark.parametrize("step", STEPS, ids=lambda step: step.name)
def test_a_batch_follows_from_its_seed_alone_and_is_never_written_to(step):
    before, state = X.clone(), torch.get_rng_state()
    transform = Augment(step).on_batches(TRIALS)
    first, other = transform(X, Y, 1)[0], transform(X, Y, 2)[0]
    assert torch.equal(pickle.loads(pickle.dumps(transform))(X, Y, 1)[0], first)
    assert not torch.equal(first, other)
    assert 5 <= (first != X).flatten(1).any(1).sum() <= 19
    assert torch.equal(X, before)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("step", STEPS[:2] + STEPS[3:6], ids=lambda step: step.name)
def test_a_batch_stays_on_its_device(step):
    x, y = applied(step, x=X.to("meta"), y=Y.to("meta"))
    assert (x.device.type, y.device.type, x.shape) == ("meta", "meta", X.shape)


def test_a_models_own_inputs_are_left_alone():
    clock = torch.linspace(0, 1, 64).expand(len(X), 2, -1)
    x, _ = Augment(*STEPS).on_batches(TRIALS)(torch.cat([X, clock], 1), Y, 0)
    assert torch.equal(x[:, 6:], clock)


def test_a_full_batch_optimizer_gets_the_changed_copies_too():
    more = Augment(Mirror(swap=["left", "right"], probability=1)).extended(TRIALS, 0)
    assert len(more) == 48
    np.testing.assert_array_equal(more.data[:24], TRIALS.data)
    rows = [int(name.split()[0]) for name in more.table["trial"][24:]]
    np.testing.assert_array_equal(more.data[24:, 0], TRIALS.data[rows, 1])
    np.testing.assert_array_equal(more.y[24:], np.array([1, 0, 2])[TRIALS.y[rows]])


def test_a_transform_that_changes_the_shape_is_refused_at_its_line():
    def crop(x, y):
        return x[:, :, 1:]

    with pytest.raises(InputError, match=r"(?s)shape \(4, 6, 63\).*test_transforms.py"):
        OwnTransform(code=crop).check(TRIALS)


@pytest.mark.parametrize("name", ["FrequencyShift", "Mixup"])
def test_braindecodes_transforms_are_seeded_like_ours(name):
    options = {"alpha": 1.0} if name == "Mixup" else None
    step = OwnTransform(code=f"braindecode.augmentation:{name}", options=options)
    transform = Augment(step).on_batches(TRIALS)
    first, other, again = (transform(X, Y, seed) for seed in (1, 2, 1))
    assert all(map(torch.equal, first, again))
    assert not torch.equal(first[0], other[0])
