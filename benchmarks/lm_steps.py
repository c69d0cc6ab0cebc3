"""Which first weights and which damping rule train 19-19-5-1 best on real trials.

Training error is the median of eight restarts, averaged over four sets of 70 trials of 250
samples: two from the PhysioNet recordings and two from the visual ERP set. A pass is one run of
the network over the trials, which is what a step costs.

Geodesic acceleration (Transtrum and Sethna) is written out here because the product leaves it
out. It probes the residuals a tenth of the way along each step, adds half the acceleration that
this implies, and refuses the step if the acceleration is over 3/4 of the velocity.

Accuracy is on held-out subjects, in four folds of each whole set, for single restarts of 25 steps.
"""

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import Result
from benchmarks.lm_data import examples, physionet, seventy, visual_erp
from bistable_dl import Trials
from bistable_dl.models.rms import RMSMLP
from bistable_dl.optim import fit_restarts
from bistable_dl.optim.options import FIRST_DAMPING
from bistable_dl.optim.restarts.coordinates import Coordinates, Moments
from bistable_dl.optim.restarts.jacobian import Architecture, outputs, outputs_and_jacobian
from bistable_dl.optim.steps import damped_step, linearise, next_damping, times

RESTARTS, STEPS = 8, 50
_PROBE = 0.1


def _library(rule: str, init: str, x: Tensor, targets: Tensor) -> tuple[Tensor, float]:
    """Return the training curves, and the passes for each accepted step."""
    fit = fit_restarts(RMSMLP(19), x, targets, RESTARTS, STEPS, rule=rule, init=init)
    return fit.curves, float(fit.n_attempts.sum() / fit.n_iter.sum())


def _geodesic(rule: str, init: str, x: Tensor, targets: Tensor) -> tuple[Tensor, float]:
    model = RMSMLP(19)
    whitened = Coordinates.whitened(model.sizes, Moments.of(x))
    space = whitened if rule == "whitened" else Coordinates.plain(model.sizes)
    net = Architecture(model.sizes, [x.new_tensor(basis) for basis in space.bases])
    metric, curves, passes = x.new_tensor(space.metric), [], 0
    for first in fit_restarts(model, x, targets, RESTARTS, 0, init=init).weights.numpy():
        weights = x.new_tensor(space.from_model(first))[None]
        damping, growth, curve = x.new_tensor([FIRST_DAMPING * len(x)]), x.new_tensor([2.0]), []
        for _ in range(STEPS + 1):
            values, jacobian = outputs_and_jacobian(weights, net, x)
            residuals, fall = values - targets, x.new_zeros(1)
            curve.append(float(residuals.square().mean().sqrt()))
            while len(curve) <= STEPS and not fall > 0 and damping.isfinite():
                ridge = damping * metric[None]
                velocity, predicted = damped_step(linearise(jacobian, residuals), weights, ridge, 0)
                secant = (outputs(weights + _PROBE * velocity, net, x) - values) / _PROBE
                bend = 2 / _PROBE * (secant - times(jacobian, velocity))
                acceleration, _ = damped_step(linearise(jacobian, bend), weights, ridge, 0)
                passes += 1
                if metric @ acceleration[0] ** 2 <= 0.75**2 * metric @ velocity[0] ** 2:
                    attempt = weights + velocity + acceleration / 2
                    missed = outputs(attempt, net, x) - targets
                    fall = residuals.square().sum(1) - missed.square().sum(1)
                    weights, passes = attempt if fall > 0 else weights, passes + 1
                damping, growth = next_damping(rule, damping, growth, fall, predicted)
        curves.append(curve)
    return torch.tensor(curves), passes / (RESTARTS * STEPS)


def _accuracy(rule: str, init: str, trials: Trials) -> float:
    x, targets = examples(trials)
    fold = torch.tensor([trials.subjects.index(name) % 4 for name in trials.table["subject"]])
    right = []
    for test in (fold == index for index in range(4)):
        model = RMSMLP(19)
        fit = fit_restarts(model, x[~test], targets[~test], 4, 25, rule=rule, init=init)
        right += [(member(x[test]) >= 0.5) == targets[test] for member in fit.ensemble(model)]
    return 100 * float(torch.cat(right).float().mean())


def run() -> list[Result]:
    studies = {"physionet": physionet(), "visual_erp": visual_erp()}
    sets = [seventy(trials, skip) for trials in studies.values() for skip in (0, 100)]
    results = []
    for method, rule, init in [
        (_library, "plain", "uniform"),
        (_library, "plain", "scaled"),
        (_library, "gain_ratio", "uniform"),
        (_library, "gain_ratio", "scaled"),
        (_geodesic, "gain_ratio", "scaled"),
        (_library, "whitened", "uniform"),
        (_library, "whitened", "scaled"),
        (_geodesic, "whitened", "scaled"),
    ]:
        curves, passes = zip(*(method(rule, init, *data) for data in sets), strict=True)
        errors = torch.stack(curves).quantile(0.5, dim=1).mean(0)
        detail = f"{errors[5]:.3f} after 5, {errors[20]:.3f} after 20"
        detail += f"; {np.mean(passes):.2f} passes a step"
        if method is _library and (rule == "plain") == (init == "uniform"):
            scores = (
                f"{_accuracy(rule, init, data):.1f} % on {name}" for name, data in studies.items()
            )
            detail += f"; held out {', '.join(scores)}"
        work = (
            f"rule={rule}, init={init}{', geodesic' * (method is _geodesic)}: after {STEPS} steps"
        )
        results.append(Result(work, "", float(errors[-1]), unit="RMS", detail=detail))
    return results
