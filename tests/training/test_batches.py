import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl import InputError
from bistable_dl.training.lightning.batches import Batches


@given(st.integers(1, 100), st.integers(1, 40), st.booleans(), st.booleans())
def test_an_epoch_holds_every_trial_once_in_even_batches(n, size, shuffle, as_array):
    y = np.arange(n) if as_array else torch.arange(n)
    batches = Batches(y * 2, y, size, shuffle=shuffle)
    xs, ys = zip(*batches, strict=True)
    sizes = [len(x) for x in xs]
    assert len(xs) == len(batches) == -(-n // size)
    assert max(sizes) <= min(size, min(sizes) + 1)
    assert torch.equal(torch.cat(xs), 2 * torch.cat(ys))
    assert sorted(torch.cat(ys).tolist()) == list(range(n))


def test_order_follows_from_the_seed_and_the_epoch():
    def order(batches):
        return torch.cat([y for _, y in batches]).tolist()

    y = torch.arange(50)
    running, resumed = (Batches(y, y, 8, shuffle=True, seed=1) for _ in range(2))
    first, second = order(running), order(running)
    resumed.sampler.set_epoch(1)
    assert first != second == order(resumed)
    assert order(Batches(y, y, 8, shuffle=True, seed=2)) != first


def test_unshuffled_batches_of_a_tensor_are_views_of_it():
    x = torch.zeros(10, 3)
    batch, _ = next(iter(Batches(x, torch.zeros(10), 5)))
    assert batch.data_ptr() == x.data_ptr()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [None, [7, 1, 4]])
def test_rows_of_a_read_only_file(tmp_path, rows):
    data = np.arange(20, dtype="float32").reshape(10, 2)
    np.save(tmp_path / "x.npy", data)
    batches = Batches(np.load(tmp_path / "x.npy", mmap_mode="r"), np.arange(10), 2, rows=rows)
    np.testing.assert_array_equal(torch.cat([x for x, _ in batches]), data[rows or slice(None)])


def test_unequal_lengths_are_refused():
    with pytest.raises(InputError, match="3 trials but 2 targets"):
        Batches(torch.zeros(3), torch.zeros(2))
