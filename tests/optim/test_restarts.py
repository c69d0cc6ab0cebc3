import dataclasses
import threading

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from bistable_dl import InputError
from bistable_dl.models.rms import RMSMLP
from bistable_dl.optim import LevenbergMarquardt, fit_restarts
from bistable_dl.optim.options import FIRST_DAMPING, RULES
from bistable_dl.optim.restarts import torch_engine
from bistable_dl.optim.restarts.numba_engine import driver
from tests.optim.problems import flat, planted, rms_error

both_engines = pytest.mark.parametrize("engine", ["kernel", "torch"])
both_systems = pytest.mark.parametrize("n_trials", [24, 300], ids=["dual", "primal"])


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def assert_same(one, other, **tolerance):
    for name, values in dataclasses.asdict(one).items():
        if torch.is_tensor(values):
            found = getattr(other, name)
            torch.testing.assert_close(
                found, values, equal_nan=True, **{"rtol": 0, "atol": 0, **tolerance}
            )


@both_engines
@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_best_restart_is_loaded_and_decodes_new_trials(engine, n_classes):
    model, x, targets = planted(90, n_classes=n_classes)
    fit = fit_restarts(model, x, targets, 4, 15, engine=engine)
    errors = [rms_error(member, x, targets) for member in fit.ensemble(model)]
    assert errors == pytest.approx(sorted(fit.rms_errors.tolist()), abs=1e-5)
    assert torch.equal(flat(model), fit.weights[fit.rms_errors.argmin()])
    assert len(set(errors)) == 4 and len(fit.ensemble(model, 2)) == 2
    assert (fit.n_iter == 15).all() and (fit.curves.diff() < 0).all()
    _, new, _ = planted(90, n_classes=n_classes, seed=1)
    predicted = model.probabilities(model(new)).argmax(1)
    assert (predicted == torch.arange(90) % n_classes).float().mean() > 0.85


@both_systems
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("n_classes", "decay"), [(2, 0.0), (3, 0.01)])
def test_the_kernel_takes_the_steps_of_the_torch_path(n_trials, rule, n_classes, decay):
    model, x, targets = planted(n_trials, n_chans=7, hidden=(9, 4), n_classes=n_classes)
    settings = {"rule": rule, "weight_decay": decay, "validation": (x[:13] + 0.1, targets[:13])}
    kernel = fit_restarts(model, x, targets, 3, 4, **settings)
    exact = fit_restarts(model.double(), x, targets, 3, 4, **settings)
    assert (kernel.engine, exact.engine) == ("kernel", "torch")
    assert torch.equal(kernel.n_attempts, exact.n_attempts)
    np.testing.assert_allclose(kernel.curves, exact.curves, atol=1e-3)
    np.testing.assert_allclose(kernel.validation_curves, exact.validation_curves, atol=1e-3)
    np.testing.assert_allclose(kernel.weights, exact.weights, atol=0.02)


@both_systems
@pytest.mark.parametrize("rule", ["gain_ratio", "plain"])
def test_the_torch_path_takes_the_steps_of_the_autograd_optimizer(n_trials, rule):
    model, x, targets = planted(n_trials)
    model, x = model.double(), x.double()
    fit = fit_restarts(model, x, targets, 1, 6, rule=rule, weight_decay=0.01, init="uniform")
    fit_restarts(model, x, targets, 1, 0, init="uniform")
    optimizer = LevenbergMarquardt(model.parameters(), FIRST_DAMPING * n_trials, rule, 0.01)
    for _ in range(6):
        optimizer.step(lambda: model(x) - targets)
    torch.testing.assert_close(flat(model), fit.weights[0])


def test_whitening_reaches_in_a_few_steps_what_plain_damping_does_not_in_many():
    model, x, targets = planted(70, n_chans=12, n_times=40, hidden=(12, 5))
    x = 0.1 * x + torch.randn(70, 1, 40, generator=torch.Generator().manual_seed(1))
    whitened = fit_restarts(model, x, targets, 9, 8)
    plain = fit_restarts(model, x, targets, 9, 24, rule="plain", init="uniform")
    assert whitened.rms_errors.median() < plain.rms_errors.median()


@both_systems
def test_the_kernels_restarts_are_identical_whatever_the_threads_memory_or_count(n_trials, threads):
    model, x, targets = planted(n_trials, n_times=37, n_classes=3, hidden=(9, 4))
    threads(1)
    fit = fit_restarts(model, x, targets, 6, 8)
    assert_same(fit, fit_restarts(model, x, targets, 6, 8, memory_mb=0.01))
    threads(3)
    assert_same(fit, fit_restarts(model, x, targets, 6, 8))
    assert torch.equal(fit_restarts(model, x, targets, 2, 8).weights, fit.weights[:2])
    assert not torch.equal(fit_restarts(model, x, targets, 1, 8, seed=1).weights, fit.weights[:1])


@both_systems
def test_batches_and_chunks_change_the_torch_path_by_rounding_only(n_trials):
    model, x, targets = planted(n_trials)
    settings = {"restarts": 5, "max_iter": 6, "weight_decay": 0.01}
    fit = fit_restarts(model.double(), x, targets, **settings)
    assert_same(fit, fit_restarts(model, x, targets, memory_mb=0.5, **settings), atol=1e-8)


@both_engines
def test_every_tensor_is_made_on_the_models_device_not_the_default_one(engine, tmp_path):
    model, x, targets = planted()
    settings = {"validation": (x, targets), "patience": 2, "engine": engine, "error_goal": 0.3}
    expected = fit_restarts(model, x, targets, 4, 9, **settings)
    with torch.device("meta"):
        fit = fit_restarts(model, x, targets, 4, 9, checkpoints=tmp_path, **settings)
    assert_same(expected, fit)


def test_global_random_state_is_neither_read_nor_changed():
    model, x, targets = planted()
    first = fit_restarts(model, x, targets, 2, 2)
    state = torch.manual_seed(5).get_state()
    assert_same(first, fit_restarts(model, x, targets, 2, 2))
    assert torch.equal(torch.get_rng_state(), state)


@both_engines
def test_validation_stopping_keeps_each_restarts_best_step(engine):
    model, x, _ = planted(80, n_times=2)
    noise = (torch.rand(80, generator=torch.Generator().manual_seed(0)) < 0.5).float()
    held_out = {"validation": (x[40:], noise[40:]), "engine": engine}
    watched = fit_restarts(model, x[:40], noise[:40], 6, 30, **held_out)
    assert torch.equal(watched.kept_iter, watched.n_iter)
    fit = fit_restarts(
        model, x[:40], noise[:40], 6, 30, patience=3, select="validation", **held_out
    )
    assert torch.equal(fit.n_iter, fit.kept_iter + 3)
    for restart, steps in enumerate(fit.n_iter.tolist()):
        curve = watched.validation_curves[restart, 1 : steps + 1]
        assert fit.kept_iter[restart] == curve.argmin() + 1
        assert fit.curves[restart, steps + 1 :].isnan().all()
        member = fit.load(RMSMLP(4, (5, 3)), restart)
        assert rms_error(member, x[40:], noise[40:]) == pytest.approx(float(curve.min()), abs=1e-3)
    assert rms_error(model, x[40:], noise[40:]) == pytest.approx(
        float(fit.validation_errors.min()), abs=1e-5
    )


@both_engines
def test_weight_decay_ends_at_a_minimum_of_the_penalised_loss(engine):
    model, x, targets = planted(hidden=(1,))
    fit = fit_restarts(model, x, targets, 1, 2000, weight_decay=0.01, engine=engine)
    loss = (model(x) - targets).square().sum() + 0.01 * sum(
        p.square().sum() for p in model.parameters()
    )
    gradient = torch.cat([g.flatten() for g in torch.autograd.grad(loss, model.parameters())])
    assert fit.n_iter < 2000 and gradient.abs().max() < 5e-3 and flat(model).abs().max() > 1


def test_finished_restarts_leave_the_batch(monkeypatch):
    model, x, targets = planted()
    tried, solve = [], torch_engine.damped_step
    monkeypatch.setattr(
        torch_engine, "damped_step", lambda *a: tried.append(len(a[1])) or solve(*a)
    )
    fit = fit_restarts(model, x, targets, 8, 60, error_goal=0.28, engine="torch")
    assert (fit.rms_errors <= 0.28).all() and len(set(fit.n_iter.tolist())) > 1
    assert sum(tried) == fit.n_attempts.sum() < 8 * len(tried)


def test_the_torch_path_reads_values_once_a_round_not_once_a_restart():
    class Reads(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += any(name in str(function) for name in ("local_scalar", "nonzero"))
            return function(*args, **(kwargs or {}))

    model, x, targets = planted()
    with Reads() as reads:
        fit = fit_restarts(model, x, targets, 300, 3, engine="torch")
    assert 0 < reads.count <= 10 * (fit.n_attempts.max() + 2) < 300


@both_engines
def test_an_interrupted_fit_continues_without_refitting(engine, tmp_path, monkeypatch):
    model, x, targets = planted()
    settings = {"restarts": 12, "max_iter": 4, "engine": engine, "memory_mb": 0.1}
    expected = fit_restarts(model, x, targets, **settings)

    def interrupt(done, total):
        if done >= 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit_restarts(model, x, targets, checkpoints=tmp_path, progress=interrupt, **settings)
    assert not [thread for thread in threading.enumerate() if "restarts" in thread.name]
    module, fitted, seen = driver if engine == "kernel" else torch_engine, [], []
    run = module.run
    monkeypatch.setattr(module, "run", lambda *a: fitted.extend(a[1].restart.tolist()) or run(*a))
    resumed = fit_restarts(
        model, x, targets, checkpoints=tmp_path, progress=lambda *a: seen.append(a), **settings
    )
    assert_same(expected, resumed)
    assert 5 <= seen[0][0] < 12 and seen[-1] == (12, 12) and fitted == list(range(seen[0][0], 12))


def test_checkpoints_of_other_fits_and_damaged_ones_are_not_used(tmp_path):
    model, x, targets = planted()

    def found(x=x, restarts=3, **settings):
        seen = []
        fit_restarts(
            model, x, targets, restarts, 2, checkpoints=tmp_path, checkpoint_seconds=0,
            progress=lambda done, _: seen.append(done), **settings,
        )  # fmt: skip
        return seen[0]

    assert [found(), found(), found(restarts=2), found(restarts=4)] == [0, 3, 2, 3]
    damaged = min(tmp_path.iterdir())
    damaged.write_bytes(damaged.read_bytes()[:99])
    assert [found(), found()] == [2, 3]
    assert found(x + 1e-3) == found(seed=1) == found(weight_decay=0.1) == found(init="uniform") == 0


def test_a_checkpoint_that_cannot_be_written_does_not_cost_the_fit(tmp_path):
    model, x, targets = planted()
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="without a checkpoint"):
        fit = fit_restarts(model, x, targets, 2, 2, checkpoints=tmp_path / "file" / "folder")
    assert_same(fit, fit_restarts(model, x, targets, 2, 2))


@both_engines
@pytest.mark.parametrize("fault", ["flat", "repeated", "volts", "huge", "offset", "all flat"])
def test_awkward_signals_still_train(engine, fault):
    model, x, targets = planted(60)
    x = {
        "flat": x * torch.tensor([1, 1, 1, 0])[:, None],
        "repeated": x[:, [0, 1, 1, 1]],
        "volts": 1e-5 * x,
        "huge": 1e4 * x,
        "offset": x + 100,
        "all flat": 0 * x,
    }[fault]
    fit = fit_restarts(model, x, targets, 2, 15, engine=engine)
    assert fit.weights.isfinite().all()
    assert rms_error(model, x, targets) < (0.5001 if fault == "all flat" else 0.38)


def test_read_only_arrays_and_whole_number_targets_are_taken(tmp_path, recwarn):
    model, x, targets = planted()
    np.save(tmp_path / "x.npy", x)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    assert_same(
        fit_restarts(model, x, targets, 2, 2),
        fit_restarts(model, mapped, targets.long().tolist(), 2, 2),
    )
    assert not recwarn


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": torch.zeros(24, 11, 4)}, r"\(24, 11, 4\).*4 channels"),
        ({"x": torch.zeros(24, 4, 0)}, "at least one"),
        ({"x": torch.full((24, 4, 2), torch.nan)}, "NaN"),
        ({"targets": torch.zeros(23)}, r"\(23,\).*\(24,\)"),
        ({"targets": torch.arange(24)}, "from 0 to 23"),
        ({"validation": (torch.zeros(2, 3, 5), torch.zeros(2))}, "validation signals"),
        ({"patience": 3}, "validation="),
        ({"select": "validation"}, "validation="),
        ({"select": "test"}, "train, validation"),
        ({"rule": "plane"}, "Did you mean 'plain'"),
        ({"restarts": 0}, "restarts=0"),
        ({"model": torch.nn.Linear(2, 2)}, "LevenbergMarquardt"),
        ({"model": RMSMLP(4).double(), "engine": "kernel"}, "float32"),
        ({"model": RMSMLP(4).half()}, "float16"),
    ],
)
def test_mistakes_are_named(change, message):
    model, x, targets = planted()
    with pytest.raises(InputError, match=message):
        fit_restarts(**{"model": model, "x": x, "targets": targets, **change})


@both_engines
@pytest.mark.parametrize("patience", [None, 2])
def test_a_fit_continued_step_by_step_equals_one_in_one_go(engine, patience):
    model, x, targets = planted()
    settings = {"engine": engine, "patience": patience, "validation": (x[:8], 1 - targets[:8])}
    fit = None
    for steps in range(9):
        fit = fit_restarts(model, x, targets, 3, steps, continue_from=fit, **settings)
    tolerance = {"rtol": 0, "atol": 0} if engine == "kernel" else {"rtol": 1e-3, "atol": 1e-3}
    assert_same(fit, fit_restarts(model, x, targets, 3, 8, **settings), **tolerance)
    with pytest.raises(InputError, match="max_iter=8"):
        fit_restarts(model, x, targets, 3, 7, continue_from=fit, **settings)
