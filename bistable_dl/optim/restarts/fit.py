"""Levenberg-Marquardt from many random starts: how the RMS networks are trained."""

import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.optim.options import ENGINES, INITS, SELECTIONS, StepOptions
from bistable_dl.optim.restarts import torch_engine
from bistable_dl.optim.restarts.checkpoint import Checkpoints
from bistable_dl.optim.restarts.coordinates import Coordinates, Moments
from bistable_dl.optim.restarts.outcome import Examples, Finished, Problem, RestartFit
from bistable_dl.optim.restarts.starts import starter

Values = Tensor | ArrayLike


@runtime_checkable
class RMSNetwork(Protocol):
    """What marks a module as an ``RMSMLP``. Only its weights and layer widths are used."""

    sizes: tuple[int, ...]

    def time_course(self, x: Tensor) -> Tensor: ...

    def parameters(self) -> Iterator[nn.Parameter]: ...


def fit_restarts(
    model: nn.Module,
    x: Values,
    targets: Values,
    restarts: int = 10,
    max_iter: int = 50,
    seed: int = 0,
    *,
    weight_decay: float = 0.0,
    validation: tuple[Values, Values] | None = None,
    patience: int | None = None,
    select: str = "train",
    error_goal: float = 1e-4,
    rule: str = "whitened",
    init: str = "scaled",
    engine: str = "auto",
    memory_mb: float | None = None,
    checkpoints: Path | str | None = None,
    checkpoint_seconds: float = 2.0,
    progress: Callable[[int, int], None] | None = None,
    continue_from: RestartFit | None = None,
) -> RestartFit:
    """Fit ``model`` from many random starts, load the best into it, and return them all.

    The fit runs on the model's device and in its precision. A restart's result depends on
    ``seed`` and its own number, not on the other restarts or the model's current weights.

    Parameters
    ----------
    model
        An ``RMSMLP``.
    x, targets
        ``(trials, channels, times)`` scaled to about one, and the wanted outputs in the shape of
        ``model(x)``. See ``RMSMLP.targets``.
    restarts, seed
        How many random starts, and the seed that they are drawn from.
    max_iter
        The most accepted steps of one restart.
    weight_decay
        Adds this times the sum of squared weights and biases to the sum of squared errors.
    validation
        ``(x, targets)`` of held-out trials, scored after every step.
    patience
        End a restart after this many steps without a new best validation error, and keep the
        weights of its best step.
    select
        Rank restarts by their ``train`` or ``validation`` error.
    error_goal
        End a restart once its root mean square training error is this low.
    rule, init
        The damping rule (``whitened``, ``gain_ratio`` or the textbook's ``plain``) and the first
        weights (``scaled`` to the signals, or ``uniform`` as in ``torch.nn.Linear``).
    engine
        ``kernel`` is compiled, for float32 on a CPU, and uses ``torch.get_num_threads()``
        threads. ``torch`` runs anywhere. ``auto`` takes the kernel where it can.
    memory_mb
        Working memory to aim for: by default 256 on a CPU and 2,048 on other devices.
    checkpoints, checkpoint_seconds
        A folder where finished restarts are saved, at most this often. The same call then
        continues from them.
    progress
        Called with the number of finished restarts and the number of all.
    continue_from
        The result of the same call with a smaller ``max_iter``. Its steps are not taken again.

    Returns
    -------
    RestartFit
        Every restart's weights, errors and curves, and their ranking.
    """
    if not isinstance(model, RMSNetwork):
        raise InputError(
            f"fit_restarts trains an RMSMLP, not {type(model).__name__}. "
            "LevenbergMarquardt trains any module."
        )
    check_number("restarts", restarts, at_least=1, integer=True)
    check_number("seed", seed, at_least=0, integer=True)
    check_number("memory_mb", memory_mb, above=0, optional=True)
    check_number("checkpoint_seconds", checkpoint_seconds, at_least=0)
    check_choice("select", select, SELECTIONS)
    check_choice("init", init, INITS)
    options = StepOptions(
        max_iter=max_iter,
        rule=rule,
        weight_decay=weight_decay,
        error_goal=error_goal,
        patience=patience,
    )
    if validation is None and (patience is not None or select == "validation"):
        wanted = f"patience={patience}" if patience else "select='validation'"
        raise InputError(f"{wanted} needs held-out trials: pass validation=(x, targets).")
    like = next(model.parameters()).detach()
    engine = _choose_engine(engine, like)
    train = _examples(model, "training", x, targets)
    held_out = None if validation is None else _examples(model, "validation", *validation)
    moments = Moments.of(train.x)
    whiten = rule == "whitened"
    coordinates = (
        Coordinates.whitened(model.sizes, moments) if whiten else Coordinates.plain(model.sizes)
    )
    problem = Problem(coordinates, train, held_out, options)

    if continue_from is None:
        start = starter(init, model.sizes, moments, seed)
        first = np.stack([coordinates.from_model(start(i)) for i in range(restarts)])
        record = Finished.starting(torch.from_numpy(first).to(like.dtype), problem)
    else:
        record = _continued(continue_from, restarts, problem)
    done: set[int] = set()

    def collect(finished: Finished) -> None:
        record.fill(finished)
        done.update(finished.restart.tolist())

    store = None
    if checkpoints is not None:
        store = Checkpoints(Path(checkpoints), problem, [seed, init, engine], checkpoint_seconds)
        for saved in store.read():
            collect(saved.rows(saved.restart < restarts))
    report = progress or (lambda *_: None)
    report(len(done), restarts)
    if pending := [restart for restart in range(restarts) if restart not in done]:
        memory = 1e6 * (memory_mb or (256 if like.device.type == "cpu" else 2048))
        batches = _engine(engine)(problem, record.rows(pending), memory)
        try:
            with closing(batches):
                for finished in batches:
                    collect(finished)
                    if store:
                        store.add(finished)
                    report(len(done), restarts)
        finally:
            if store:
                store.flush()
    weights = torch.from_numpy(np.stack([coordinates.to_model(w) for w in record.weights.numpy()]))
    fit = _rank(record, weights.to(like.dtype), select, engine, validated=held_out is not None)
    fit.load(model, fit.best)
    return fit


def _continued(earlier: RestartFit, restarts: int, problem: Problem) -> Finished:
    state, shape = earlier.state, (restarts, problem.n_params)
    if state is None or state.weights.shape != shape:
        raise InputError(f"continue_from must be a fit of {restarts} restarts of this network.")
    if (steps := state.curves.shape[1] - 1) > problem.options.max_iter:
        raise InputError(f"continue_from had max_iter={steps}, so max_iter cannot be less.")
    record = Finished.starting(state.weights.clone(), problem)
    record.fill(state)
    return record


def _choose_engine(engine: str, like: Tensor) -> str:
    check_choice("engine", engine, ENGINES)
    if like.dtype not in (torch.float32, torch.float64):
        raise InputError(f"Levenberg-Marquardt needs float32 or float64 weights, not {like.dtype}.")
    compilable = like.device.type == "cpu" and like.dtype == torch.float32
    if engine == "kernel" and not compilable:
        raise InputError(
            f"engine='kernel' runs float32 on a CPU, but the model is {like.dtype} on "
            f"{like.device}. Use engine='auto' or 'torch'."
        )
    return "kernel" if compilable and engine != "torch" else "torch"


def _engine(name: str) -> Callable[..., Generator[Finished, None, None]]:
    if name == "torch":
        return torch_engine.run
    from bistable_dl.optim.restarts.numba_engine import driver

    return driver.run


def _examples(model: RMSNetwork, name: str, x: Values, targets: Values) -> Examples:
    like = next(model.parameters())
    x, targets = _tensor(x, like), _tensor(targets, like)
    if x.ndim != 3 or x.shape[1] != model.sizes[0] or not x.numel():
        raise InputError(
            f"The {name} signals have shape {tuple(x.shape)}, but the model takes "
            f"(trials, {model.sizes[0]} channels, times), with at least one trial and sample."
        )
    shape = (len(x), model.sizes[-1])
    wanted = shape[:1] if model.sizes[-1] == 1 else shape
    if targets.shape not in (shape, wanted):
        raise InputError(
            f"The {name} targets have shape {tuple(targets.shape)}, but the model's outputs have "
            f"{wanted}. model.targets(y) makes targets from class indices."
        )
    # The extremes show any NaN or infinity, without a mask as large as the data.
    if not torch.stack(x.aminmax()).isfinite().all():
        raise InputError(f"The {name} signals hold NaN or infinity; drop or repair those trials.")
    if not ((targets >= 0) & (targets <= 1)).all():
        raise InputError(
            f"The {name} targets run from {targets.min():g} to {targets.max():g}, but outputs lie "
            "between 0 and 1. model.targets(y) makes targets from class indices."
        )
    return Examples(x, targets.reshape(shape))


def _tensor(values: Values, like: Tensor) -> Tensor:
    if not isinstance(values, Tensor):
        with warnings.catch_warnings():
            # Memory-mapped trials are read-only, and are never written to here.
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            values = torch.from_numpy(np.ascontiguousarray(values))
    return values.detach().to(like.device, like.dtype).contiguous()


def _rank(
    record: Finished, weights: Tensor, select: str, engine: str, validated: bool
) -> RestartFit:
    errors = record.curves[record.restart, record.kept_iter]
    validation_errors = record.validation_curves[record.restart, record.kept_iter]
    return RestartFit(
        weights=weights,
        rms_errors=errors,
        validation_errors=validation_errors if validated else None,
        n_iter=record.n_iter,
        n_attempts=record.n_attempts,
        kept_iter=record.kept_iter,
        curves=record.curves,
        validation_curves=record.validation_curves if validated else None,
        ranking=(errors if select == "train" else validation_errors).argsort(stable=True),
        engine=engine,
        state=record,
    )
