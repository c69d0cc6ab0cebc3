"""Both hand-written Jacobians against autograd, and the kernel's algebra against NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.special import expit

from bistable_dl.models.rms import RMSMLP
from bistable_dl.optim import fit_restarts, per_trial_jacobian
from bistable_dl.optim.options import FIRST_DAMPING, StepOptions
from bistable_dl.optim.restarts.coordinates import Coordinates, Moments
from bistable_dl.optim.restarts.jacobian import Architecture, outputs, outputs_and_jacobian
from bistable_dl.optim.restarts.numba_engine import driver
from bistable_dl.optim.restarts.outcome import Examples, Finished, Problem
from tests.optim.problems import flat, planted

shapes = st.fixed_dictionaries(
    {
        "n_trials": st.integers(1, 40),
        "n_chans": st.integers(1, 21),
        "n_times": st.integers(1, 70),
        "hidden": st.lists(st.integers(1, 14), max_size=3),
        "n_classes": st.integers(2, 4),
    }
)
PUBLISHED = {"n_trials": 70, "n_chans": 19, "n_times": 250, "hidden": (19, 5)}
WIDE = {"n_trials": 9, "n_chans": 102, "n_times": 5, "hidden": (29,)}


def by_autograd(model, x, coordinates):
    jacobian = per_trial_jacobian(model.double(), x.double()).numpy()
    return model(x.double()).detach().numpy().ravel(), [coordinates.from_model(j) for j in jacobian]


def by_kernel(model, x, coordinates, memory=1e9):
    """Take no step, and read the residuals from zero targets and the Jacobian that were left."""
    k = model.sizes[-1]
    options = StepOptions(max_iter=0, rule="plain", weight_decay=0, error_goal=0, patience=None)
    problem = Problem(coordinates, Examples(x, torch.zeros(len(x), k)), None, options)
    worker = driver.Worker(
        problem, driver._signals(problem.train, memory), driver._signals(None, 0), 1e9
    )
    first = torch.tensor(coordinates.from_model(flat(model).numpy())).float()
    worker.fit(Finished.starting(first[None], problem))
    _, residuals, jacobian = worker.points[0]
    jacobian = jacobian.reshape(-1, worker.solver.ld)
    trial, output = np.divmod(np.arange(len(x) * k), k)
    rows = (trial // 8 * k + output) * 8 + trial % 8
    return residuals[rows], (jacobian.T if worker.solver.dual else jacobian)[
        rows, : problem.n_params
    ]


@given(shapes)
def test_the_torch_jacobian_equals_autograds(shape):
    model, x, _ = planted(**shape)
    coordinates = Coordinates.whitened(model.sizes, Moments.of(x))
    net = Architecture(model.sizes, [torch.tensor(basis) for basis in coordinates.bases])
    position = torch.tensor(coordinates.from_model(flat(model).numpy()))
    batch = torch.stack([-position, position])
    values, jacobian = outputs_and_jacobian(batch, net, x.double())
    expected_values, expected = by_autograd(model, x, coordinates)
    np.testing.assert_allclose(values[1], expected_values, atol=1e-12)
    np.testing.assert_allclose(outputs(batch, net, x.double())[1], expected_values, atol=1e-12)
    np.testing.assert_allclose(jacobian[1], expected, atol=1e-12)


@given(shapes, st.sampled_from([0, 1e9]))
@example(PUBLISHED, 1e9)
@example(WIDE, 0)
def test_the_kernels_jacobian_equals_autograds(shape, memory):
    model, x, _ = planted(**shape)
    for parameter in model.parameters():
        parameter.data *= 4
    coordinates = Coordinates.whitened(model.sizes, Moments.of(x))
    values, jacobian = by_kernel(model, x, coordinates, memory)
    expected_values, expected = by_autograd(model, x, coordinates)
    np.testing.assert_allclose(values, expected_values, atol=2e-6)
    np.testing.assert_allclose(jacobian, expected, atol=2e-5 * np.abs(expected).max())


def test_the_kernels_logistic_is_exact_to_float32_for_any_input():
    model = RMSMLP(1, ())
    model.layers[0].weight.data.fill_(1), model.layers[0].bias.data.zero_()
    far = torch.logspace(1, 12, 200)
    z = torch.cat([torch.linspace(-20, 20, 4001), far, -far])
    values, jacobian = by_kernel(model, z.reshape(-1, 1, 1), Coordinates.plain(model.sizes))
    np.testing.assert_allclose(values, expit(z.double().numpy()), rtol=3e-6, atol=1e-17)
    assert np.abs(values - expit(z.double().numpy())).max() < 3e-7 and np.isfinite(jacobian).all()


@pytest.mark.parametrize("engine", ["kernel", "torch"])
@pytest.mark.parametrize("n_trials", [60, 150, 400])
def test_a_whitened_step_is_damped_by_the_second_moment_of_each_layers_input(engine, n_trials):
    model, x, targets = planted(n_trials, n_chans=12, n_times=8, hidden=(11,))
    fit_restarts(model, x, targets, 1, 0)
    start = flat(model).double().numpy()
    jacobian = per_trial_jacobian(model, x).double().numpy()
    residuals = (model(x) - targets).detach().double().numpy()

    samples = x.transpose(0, 1).flatten(1).double().numpy()
    covariance = np.cov(samples, bias=True)
    covariance += 0.01 * np.trace(covariance) / 12 * np.eye(12)
    metric, first = np.zeros((len(start), len(start))), 0
    for mean, spread, units in [
        (samples.mean(1), covariance, 11),
        (np.full(11, 0.5), np.eye(11), 1),
    ]:
        n = len(mean)
        moment = np.outer([*mean, 1], [*mean, 1]) + np.pad(spread, (0, 1))
        for unit in range(units):
            own = first + np.array([*range(unit * n, unit * n + n), units * n + unit])
            metric[np.ix_(own, own)] = moment
        first += units * (n + 1)

    fit = fit_restarts(model, x, targets, 1, 1, weight_decay=0.02, engine=engine)
    rejected = int(fit.n_attempts) - 1
    damping = FIRST_DAMPING * n_trials * 2 ** (rejected * (rejected + 1) / 2)
    matrix = jacobian.T @ jacobian + 0.02 * np.eye(len(start)) + damping * metric
    step = -np.linalg.solve(matrix, jacobian.T @ residuals + 0.02 * start)
    np.testing.assert_allclose(flat(model).numpy() - start, step, atol=1e-3 * np.abs(step).max())
