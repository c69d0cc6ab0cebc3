import copy
import io
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from bistable_dl import InputError
from bistable_dl.optim import LevenbergMarquardt, per_trial_jacobian
from tests.optim.problems import flat, planted

TEN, SIXTEEN = torch.arange(1.0, 11).double(), torch.arange(1.0, 17).double()
MEYER = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427]
MEYER = torch.tensor([*MEYER, 3820, 3307, 2872]).double()

# Moré, Garbow and Hillstrom's test problems, from their standard starting points.
CLASSICS = {
    "rosenbrock": (lambda p: torch.stack([10 * (p[1] - p[0] ** 2), 1 - p[0]]), [-1.2, 1]),
    "freudenstein_roth": (
        lambda p: torch.stack(
            [
                p[0] - 13 + ((5 - p[1]) * p[1] - 2) * p[1],
                p[0] - 29 + ((p[1] + 1) * p[1] - 14) * p[1],
            ]
        ),
        [0.5, -2],
    ),
    "brown_badly_scaled": (
        lambda p: torch.stack([p[0] - 1e6, p[1] - 2e-6, p[0] * p[1] - 2]),
        [1, 1],
    ),
    "beale": (lambda p: p.new_tensor([1.5, 2.25, 2.625]) - p[0] * (1 - p[1] ** TEN[:3]), [1, 1]),
    "jennrich_sampson": (lambda p: 2 + 2 * TEN - (TEN * p[:, None]).exp().sum(0), [0.3, 0.4]),
    "meyer": (lambda p: p[0] * (p[1] / (45 + 5 * SIXTEEN + p[2])).exp() - MEYER, [0.02, 4000, 250]),
    "box": (
        lambda p: (
            (-TEN * p[0] / 10).exp()
            - (-TEN * p[1] / 10).exp()
            - p[2] * ((-TEN / 10).exp() - (-TEN).exp())
        ),
        [0, 10, 20],
    ),
}


def minimise(residuals, start, steps=600, **settings):
    p = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    optimizer, losses = LevenbergMarquardt([p], **settings), []
    while not optimizer.stopped and len(losses) < steps:
        losses.append(float(optimizer.step(lambda: residuals(p))))
    return p.detach().numpy(), losses, optimizer


@pytest.mark.parametrize("rule", ["gain_ratio", "plain"])
@pytest.mark.parametrize("name", CLASSICS)
def test_classic_problems_end_where_scipy_ends(name, rule):
    residuals, start = CLASSICS[name]
    expected = least_squares(
        lambda p: residuals(torch.tensor(p)).numpy(), start, method="lm", xtol=1e-14, ftol=1e-14
    )
    found, losses, optimizer = minimise(residuals, start, rule=rule)
    np.testing.assert_allclose(found, expected.x, rtol=1e-4)
    assert losses[-1] == pytest.approx(2 * expected.cost, rel=1e-6, abs=1e-15)
    assert optimizer.stopped and all(b <= a for a, b in pairwise(losses))


@pytest.mark.parametrize("unit", [1e-13, 1e9])
def test_residuals_may_be_in_any_unit(unit):
    residuals, start = CLASSICS["rosenbrock"]
    np.testing.assert_allclose(minimise(lambda p: unit * residuals(p), start)[0], 1, rtol=1e-6)


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from([0.0, 0.3]), st.integers(0, 99))
def test_a_step_solves_the_damped_normal_equations(n, p, decay, seed):
    rng = np.random.default_rng(seed)
    a, b, start = rng.normal(size=(n, p)), rng.normal(size=n), rng.normal(size=p)
    step = np.linalg.solve(
        a.T @ a + (decay + 0.1) * np.eye(p), a.T @ (b - a @ start) - decay * start
    )
    found, losses, _ = minimise(
        lambda w: torch.tensor(a) @ w - torch.tensor(b), start, 1, damping=0.1, weight_decay=decay
    )
    np.testing.assert_allclose(found, start + step, atol=1e-10)
    assert losses[0] == pytest.approx(((a @ found - b) ** 2).sum() + decay * found @ found)


@pytest.mark.parametrize(("n_trials", "order"), [(10, 10), (60, 47)])
def test_the_smaller_system_is_factorised(monkeypatch, n_trials, order):
    model, x, targets = planted(n_trials)
    shapes, factorise = set(), torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda a: shapes.add(a.shape) or factorise(a))
    LevenbergMarquardt(model.parameters()).step(lambda: model(x) - targets)
    assert shapes == {(1, order, order)}


def test_a_failed_factorisation_raises_the_damping(monkeypatch):
    failures, factorise = [], torch.linalg.cholesky_ex

    def watched(matrix):
        factor, info = factorise(matrix)
        failures.append(bool(info))
        return factor, info

    monkeypatch.setattr(torch.linalg, "cholesky_ex", watched)
    p = torch.zeros(2, requires_grad=True)
    optimizer = LevenbergMarquardt([p], damping=1e-12)
    loss = optimizer.step(lambda: (p.sum() - 3).expand(4))
    assert failures[0] and not failures[-1] and loss < 1e-3


def test_a_step_into_nan_is_refused():
    found, losses, _ = minimise(lambda p: p.log(), [50.0], damping=1e-9)
    assert np.isfinite(losses).all() and found == pytest.approx(1)


def test_an_error_in_the_closure_leaves_the_weights_alone():
    model, x, targets = planted()
    before, calls = flat(model), iter([targets])
    with pytest.raises(StopIteration):
        LevenbergMarquardt(model.parameters()).step(lambda: model(x) - next(calls))
    assert torch.equal(flat(model), before)


def test_a_saved_state_continues_the_same_fit():
    model, x, targets = planted()
    optimizer = LevenbergMarquardt(model.parameters(), rule="plain", weight_decay=0.01, patience=9)

    def advance(model, optimizer):
        for _ in range(4):
            optimizer.step(lambda: model(x) - targets, validation=lambda: model(x[:3]).sum())

    advance(model, optimizer)
    twin, file = copy.deepcopy(model), io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    resumed = LevenbergMarquardt(twin.parameters())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert resumed.damping == optimizer.damping and resumed.n_iter == 4
    advance(model, optimizer)
    advance(twin, resumed)
    assert torch.equal(flat(model), flat(twin))


def test_validation_stopping_returns_to_the_best_weights():
    model, x, targets = planted()
    optimizer, seen = LevenbergMarquardt(model.parameters(), patience=2), []

    def score():
        seen.append(flat(model))
        return [3, 1, 2, 1.5, 0][len(seen) - 1]

    for _ in range(6):
        optimizer.step(lambda: model(x) - targets, validation=score)
    assert optimizer.stopped and len(seen) == 4 and torch.equal(flat(model), seen[1])


def test_any_module_trains_alike_with_either_jacobian_and_frozen_parameters_stay():
    torch.manual_seed(0)
    layers = [torch.nn.Conv1d(4, 2, 3), torch.nn.Tanh(), torch.nn.Flatten(), torch.nn.Linear(18, 3)]
    model = torch.nn.Sequential(*layers).double()
    model.unused = torch.nn.Parameter(torch.ones(2).double())
    frozen = model[0].bias.requires_grad_(False).clone()
    twin, (_, x, targets) = copy.deepcopy(model), planted(n_classes=3)
    x, one, other = x.double(), *(LevenbergMarquardt(m.parameters()) for m in (model, twin))
    for _ in range(12):
        loss = one.step(lambda: model(x) - targets)
        other.step(lambda: twin(x) - targets, jacobian=lambda: per_trial_jacobian(twin, x))
    torch.testing.assert_close(flat(model), flat(twin))
    assert loss < 0.5 and torch.equal(model[0].bias, frozen)


def test_misuse_is_explained():
    p, q = (torch.ones(2, requires_grad=True) for _ in range(2))
    with pytest.raises(InputError, match="one group"):
        LevenbergMarquardt([{"params": [p]}, {"params": [q]}])
    with pytest.raises(InputError, match="validation="):
        LevenbergMarquardt([p], patience=2).step(lambda: p)
    with pytest.raises(InputError, match="NaN"):
        LevenbergMarquardt([p]).step(lambda: p * torch.nan)
    with pytest.raises(InputError, match="from the parameters"):
        LevenbergMarquardt([p]).step(p.detach)
    with pytest.raises(InputError, match=r"shape \(3, 3\)"):
        LevenbergMarquardt([p]).step(lambda: p, jacobian=lambda: torch.eye(3))
