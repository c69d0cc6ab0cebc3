"""Scaled conjugate gradient (Moller 1993) as a torch optimizer."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from bistable_dl.errors import InputError, check_number
from bistable_dl.optim.flat import FlatOptimizer, flatten

_MIN_DAMPING = 1e-15
_MAX_DAMPING = 1e30


class ScaledConjugateGradient(FlatOptimizer):
    """Conjugate gradients with a trust region in place of a line search.

    The closure returns the loss on the whole training set, and may call ``backward`` itself as
    it would for ``torch.optim.LBFGS``::

        optimizer = ScaledConjugateGradient(model.parameters(), goal=1e-5)
        for _ in range(1000):
            loss = optimizer.step(lambda: (model(x) - y).square().mean())
            if optimizer.stopped:
                break

    The loss and gradient carry over between steps, so it must be the same function every time:
    no mini-batches and no dropout.

    Parameters
    ----------
    params
        The weights to train, as one group.
    goal
        Stop once the loss is at or below this.
    weight_decay
        Adds this times the sum of squared weights to the loss.
    min_gradient
        Stop once the gradient's norm is at or below this.
    sigma, damping
        Moller's sigma (the length of the probe for curvature) and first lambda.
    """

    def __init__(
        self,
        params: ParamsT,
        goal: float | None = None,
        weight_decay: float = 0.0,
        min_gradient: float = 1e-10,
        sigma: float = 1e-4,
        damping: float = 1e-6,
    ) -> None:
        check_number("goal", goal, optional=True)
        check_number("weight_decay", weight_decay, at_least=0)
        check_number("min_gradient", min_gradient, at_least=0)
        check_number("sigma", sigma, above=0)
        check_number("damping", damping, above=0)
        defaults = {"goal": goal, "weight_decay": weight_decay, "min_gradient": min_gradient}
        super().__init__(params, {**defaults, "sigma": sigma})
        self._shared.update(damping=float(damping), curvature=None, n_iter=0, stopped=False)

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        """Make one attempt, and return the loss at the weights kept. It never rises."""
        state, weights = self._shared, self._weights()
        # Lightning requires a call of the closure in every step, even once there is nothing to do.
        if "loss" not in state or self.stopped:
            loss, gradient = self._evaluate(closure, weights)
            if not (math.isfinite(loss) and gradient.isfinite().all()):
                raise InputError("The loss or its gradient is NaN or infinite; check the data.")
            state.update(loss=loss, gradient=gradient, direction=-gradient)
            self._check_stop()
        if not self.stopped:
            try:
                weights = self._attempt(closure, weights)
            finally:
                self._assign(weights)
            self._check_stop()
        return weights.new_tensor(state["loss"])

    def _attempt(self, closure: Callable[[], Tensor], weights: Tensor) -> Tensor:
        """Steps 2 to 8 of Moller's algorithm, with the direction scaled to unit length."""
        state = self._shared
        gradient, length = state["gradient"], _norm(state["direction"])
        unit = state["direction"] / length
        if state["curvature"] is None:
            sigma = self.param_groups[0]["sigma"]
            _, probed = self._evaluate(closure, weights + sigma * unit)
            state["curvature"] = float(unit @ (probed - gradient).nan_to_num(0, 0, 0)) / sigma
        if state["curvature"] + state["damping"] <= 0:
            state["damping"] = -2 * state["curvature"]
        delta = state["curvature"] + state["damping"]
        slope = -float(unit @ gradient)
        moved = weights + slope / delta * unit
        loss, new = self._evaluate(closure, moved)
        predicted = slope * slope / (2 * delta)
        usable = predicted > 0 and math.isfinite(loss) and bool(new.isfinite().all())
        gain = (state["loss"] - loss) / predicted if usable else -3.0
        if gain >= 0.75:
            state["damping"] = max(state["damping"] / 4, _MIN_DAMPING)
        elif gain < 0.25:
            # The bound keeps one wild attempt from ending the fit.
            state["damping"] += delta * min(1 - gain, 1e4)
        if gain < 0:
            return weights
        state["n_iter"] += 1
        restart = state["n_iter"] % len(weights) == 0
        direction = -new if restart else float(new @ (new - gradient)) / slope * unit - new
        if not float(direction @ new) < 0:
            direction = -new
        state.update(loss=loss, gradient=new, direction=direction, curvature=None)
        return moved

    def _evaluate(self, closure: Callable[[], Tensor], weights: Tensor) -> tuple[float, Tensor]:
        self._assign(weights)
        self.zero_grad()
        with torch.enable_grad():
            loss = closure()
            if all(p.grad is None for p in self._trainable):
                loss.backward()
        parts = [torch.zeros_like(p) if p.grad is None else p.grad for p in self._trainable]
        decay = self.param_groups[0]["weight_decay"]
        penalty = decay * float(weights @ weights) if decay else 0.0
        return float(loss.detach()) + penalty, flatten(parts) + 2 * decay * weights

    def _check_stop(self) -> None:
        group, state = self.param_groups[0], self._shared
        state["stopped"] = (
            (group["goal"] is not None and state["loss"] <= group["goal"])
            or _norm(state["gradient"]) <= group["min_gradient"]
            or state["damping"] > _MAX_DAMPING
        )


def _norm(vector: Tensor) -> float:
    return float(torch.linalg.vector_norm(vector))
