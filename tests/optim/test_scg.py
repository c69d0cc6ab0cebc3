import copy
import io
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl import InputError
from bistable_dl.optim import ScaledConjugateGradient
from tests.optim.problems import flat, planted


def minimise(function, start, steps, **settings):
    p = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    optimizer = ScaledConjugateGradient([p], **settings)
    losses = []
    while not optimizer.stopped and len(losses) < steps:
        losses.append(float(optimizer.step(lambda: function(p))))
    return p.detach().numpy(), losses, optimizer


def rosenbrock(p):
    return (100 * (p[1:] - p[:-1] ** 2) ** 2 + (1 - p[:-1]) ** 2).sum()


@given(st.integers(1, 20), st.sampled_from([0.0, 0.5]), st.integers(0, 99))
def test_a_quadratic_in_n_dimensions_takes_n_steps(n, decay, seed):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    a, b = axes * np.linspace(1, 100, n) @ axes.T, rng.normal(size=n)
    found, _, _ = minimise(
        lambda p: p @ torch.tensor(a) @ p / 2 - p @ torch.tensor(b),
        np.zeros(n),
        n,
        weight_decay=decay,
    )
    np.testing.assert_allclose(found, np.linalg.solve(a + 2 * decay * np.eye(n), b), atol=1e-5)


@pytest.mark.parametrize(("start", "steps"), [([-1.2, 1.0], 100), ([0.0] * 10, 600)])
def test_rosenbrock_is_solved_and_the_loss_never_rises(start, steps):
    found, losses, _ = minimise(rosenbrock, start, steps)
    np.testing.assert_allclose(found, 1, atol=1e-6)
    assert all(b <= a for a, b in pairwise(losses))


def test_negative_curvature_and_nan_are_survived():
    assert minimise(lambda p: p.cos().sum(), [0.1], 50)[0] % (2 * np.pi) == pytest.approx(np.pi)
    assert minimise(lambda p: (p - p.log()).sum(), [30.0], 200)[0] == pytest.approx(1)


def test_it_stops_at_the_goal():
    _, losses, optimizer = minimise(rosenbrock, [-1.2, 1.0], 100, goal=1e-2)
    assert optimizer.stopped and losses[-1] <= 1e-2 < losses[-2]


def test_a_tanh_network_reaches_the_papers_goal_in_float32():
    torch.manual_seed(0)
    x = torch.randn(60, 8)
    targets = (x[:, :1] * x[:, 1:2] > 0).float()
    model = torch.nn.Sequential(torch.nn.Linear(8, 10), torch.nn.Tanh(), torch.nn.Linear(10, 1))
    optimizer = ScaledConjugateGradient(model.parameters(), goal=1e-5)

    def closure():
        optimizer.zero_grad()
        loss = (model(x) - targets).square().mean()
        loss.backward()
        return loss

    for _ in range(1000):
        if optimizer.step(closure) <= 1e-5:
            break
    assert optimizer.stopped and closure() <= 1e-5


def test_a_saved_state_continues_the_same_fit():
    model, x, targets = planted()

    def advance(model, optimizer):
        for _ in range(7):
            optimizer.step(lambda: (model(x) - targets).square().mean())

    optimizer = ScaledConjugateGradient(model.parameters(), weight_decay=1e-4)
    advance(model, optimizer)
    twin, file = copy.deepcopy(model), io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    resumed = ScaledConjugateGradient(twin.parameters())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    advance(model, optimizer)
    advance(twin, resumed)
    assert torch.equal(flat(model), flat(twin))


def test_a_loss_that_starts_as_nan_is_refused():
    with pytest.raises(InputError, match="NaN"):
        minimise(lambda p: p.log().sum(), [-1.0], 1)
