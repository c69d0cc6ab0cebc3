"""Levenberg-Marquardt as a torch optimizer, for any module with residuals."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.optim.flat import FlatOptimizer
from bistable_dl.optim.options import MAX_DAMPING, MIN_DAMPING
from bistable_dl.optim.steps import damped_step, linearise, next_damping

_ROWS_AT_ONCE = 32


class LevenbergMarquardt(FlatOptimizer):
    """Minimise the sum of squared residuals, plus ``weight_decay`` times that of the weights.

    The closure returns the residuals, in any shape, and does not call ``backward``::

        optimizer = LevenbergMarquardt(model.parameters())
        while not optimizer.stopped and optimizer.n_iter < 100:
            loss = optimizer.step(lambda: model(x) - y)

    It is called several times a step and must be a function of the weights alone, so switch
    dropout off.

    Parameters
    ----------
    params
        The weights to train, as one group.
    weight_decay
        Adds this times the sum of squared weights to the loss.
    damping
        The first damping; by default a thousandth of the largest diagonal entry of ``J' J``.
    rule
        ``gain_ratio`` follows how well the linear model predicted the fall in loss. ``plain``
        divides the damping by ten after a success and multiplies it by ten after a failure.
    patience
        Stop after this many steps without a new best ``validation`` score, and go back to the
        best weights.
    """

    def __init__(
        self,
        params: ParamsT,
        damping: float | None = None,
        rule: str = "gain_ratio",
        weight_decay: float = 0.0,
        patience: int | None = None,
    ) -> None:
        check_number("damping", damping, above=0, optional=True)
        check_choice("rule", rule, ("gain_ratio", "plain"))
        check_number("weight_decay", weight_decay, at_least=0)
        check_number("patience", patience, at_least=1, integer=True, optional=True)
        super().__init__(params, {"rule": rule, "weight_decay": weight_decay, "patience": patience})
        self._shared.update(damping=damping, growth=2.0, n_iter=0, stopped=False)

    @property
    def damping(self) -> float | None:
        """The damping that the next attempt will use, once that is known."""
        damping: float | None = self._shared["damping"]
        return damping

    @torch.no_grad()
    def step(  # type: ignore[override]
        self,
        closure: Callable[[], Tensor],
        jacobian: Callable[[], Tensor] | None = None,
        validation: Callable[[], Tensor | float] | None = None,
    ) -> Tensor:
        """Raise the damping until the loss falls, take that step, and return the new loss.

        If no damping lowers the loss, the weights stay and ``stopped`` is set. ``jacobian``
        returns the ``(residuals, parameters)`` matrix in place of autograd. ``validation``
        returns a score of the current weights, lower being better.
        """
        group, state = self.param_groups[0], self._shared
        if group["patience"] is not None and validation is None:
            raise InputError("patience needs a score to watch: pass validation= to step().")
        with torch.set_grad_enabled(jacobian is None and not self.stopped):
            residuals = closure().reshape(-1)
        loss = self._loss(residuals)
        if self.stopped:
            return loss
        if not loss.isfinite():
            raise InputError("The residuals hold NaN or infinity before the step; check the data.")
        matrix = _autograd_jacobian(residuals, self._trainable) if jacobian is None else jacobian()
        loss = self._descend(closure, matrix, residuals.detach(), loss)
        if validation is not None:
            self._validate(float(validation()))
            if state["stopped"] and group["patience"] is not None:
                self.restore_best()
                return self._loss(closure())
        return loss

    def restore_best(self) -> None:
        """Load the weights that had the best validation score, if there has been one."""
        if "best_weights" in self._shared:
            self._assign(self._shared["best_weights"])

    def _loss(self, residuals: Tensor) -> Tensor:
        decay: float = self.param_groups[0]["weight_decay"]
        return residuals.square().sum() + decay * self._weights().square().sum()

    def _descend(
        self, closure: Callable[[], Tensor], jacobian: Tensor, residuals: Tensor, loss: Tensor
    ) -> Tensor:
        group, state, weights = self.param_groups[0], self._shared, self._weights()
        if jacobian.shape != (len(residuals), len(weights)):
            raise InputError(
                f"The Jacobian has shape {tuple(jacobian.shape)}, but there are "
                f"{len(residuals)} residuals and {len(weights)} trainable parameters."
            )
        system = linearise(jacobian.to(weights)[None], residuals.to(weights)[None])
        # Residuals come in any unit, so the damping's range follows the Jacobian's scale.
        scale = float(jacobian.square().sum(0).max().nan_to_num(1.0, 1.0)) or 1.0
        least, most = MIN_DAMPING * min(1.0, scale), MAX_DAMPING * max(1.0, scale)
        state["damping"] = state["damping"] or 1e-3 * scale
        damping, growth = weights.new_tensor([[state["damping"]], [state["growth"]]])
        kept, decay = weights, group["weight_decay"]
        try:
            while state["damping"] <= most:
                step, predicted = damped_step(system, weights[None], damping[None], decay)
                self._assign(weights + step[0])
                attempt = self._loss(closure()) if step.any() else loss
                fall = (loss - attempt)[None].to(weights)
                damping, growth = next_damping(group["rule"], damping, growth, fall, predicted)
                damping = damping.clamp_min(max(least, torch.finfo(damping.dtype).tiny))
                state.update(damping=float(damping), growth=float(growth))
                if fall > 0:
                    kept = weights + step[0]
                    state["n_iter"] += 1
                    return attempt
        finally:
            # Also after an error or Ctrl-C in the closure: untested weights never stay.
            self._assign(kept)
        state["stopped"] = True
        return loss

    def _validate(self, score: float) -> None:
        state, patience = self._shared, self.param_groups[0]["patience"]
        if score < state.get("best_score", math.inf):
            state.update(best_score=score, best_weights=self._weights(), best_iter=self.n_iter)
        elif patience is not None and self.n_iter - state.get("best_iter", 0) >= patience:
            state["stopped"] = True


def _autograd_jacobian(residuals: Tensor, parameters: list[Tensor]) -> Tensor:
    """One backward pass for each residual, a few at a time. Works for any closure."""
    if not residuals.requires_grad:
        raise InputError("The closure must return residuals computed from the parameters.")
    rows = []
    positions = torch.arange(len(residuals), device=residuals.device)
    for chosen in positions.split(_ROWS_AT_ONCE):
        parts = torch.autograd.grad(
            residuals,
            parameters,
            (chosen[:, None] == positions).to(residuals.dtype),
            retain_graph=True,
            is_grads_batched=True,
            allow_unused=True,
        )
        columns = [
            p.new_zeros(len(chosen), p.numel()) if part is None else part.reshape(len(chosen), -1)
            for p, part in zip(parameters, parts, strict=True)
        ]
        rows.append(torch.cat(columns, dim=1))
    return torch.cat(rows)


def per_trial_jacobian(
    model: nn.Module,
    x: Tensor,
    chunk_size: int = 256,
    *,
    keywords: Mapping[str, Tensor] | None = None,
    link: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Return the Jacobian of ``model(x)``, as ``(outputs of all trials, trainable parameters)``.

    Each output must depend on its own trial alone. The cost then grows with the number of
    trials, where that of differentiating a whole closure grows with its square.

    Parameters
    ----------
    model
        Any module. One that ``torch.vmap`` cannot batch, such as a GRU, takes a trial at a time.
    x
        ``(trials, ...)`` inputs.
    chunk_size
        Trials at a time.
    keywords
        Further inputs of the model, each ``(trials, ...)``.
    link
        Applied to the outputs before they are differentiated, such as a softmax.

    Returns
    -------
    Tensor
    """
    weights = {name: p.detach() for name, p in model.named_parameters() if p.requires_grad}

    def outputs(weights: dict[str, Tensor], trial: Tensor, named: dict[str, Tensor]) -> Tensor:
        named = {name: value[None] for name, value in named.items()}
        output: Tensor = torch.func.functional_call(model, weights, (trial[None],), named)
        return (output if link is None else link(output)).reshape(-1)

    each_trial = torch.vmap(torch.func.jacrev(outputs), (None, 0, 0), chunk_size=chunk_size)
    keywords = dict(keywords or {})
    try:
        parts = each_trial(weights, x, keywords)
    except RuntimeError:
        # vmap cannot batch recurrent layers, or a branch on a value. Any other error comes again.
        return torch.cat(
            [
                _trial_jacobian(outputs, weights, x[i], {k: v[i] for k, v in keywords.items()})
                for i in range(len(x))
            ]
        )
    return torch.cat([parts[name].reshape(-1, w.numel()) for name, w in weights.items()], dim=1)


@torch.enable_grad()
def _trial_jacobian(
    outputs: Callable[..., Tensor], weights: Mapping[str, Tensor], *inputs: object
) -> Tensor:
    """Return one trial's rows, by a backward pass for each of its outputs."""
    leaves = {name: weight.detach().requires_grad_() for name, weight in weights.items()}
    rows = [
        torch.autograd.grad(output, [*leaves.values()], retain_graph=True, materialize_grads=True)
        for output in outputs(leaves, *inputs)
    ]
    return torch.stack([torch.cat([part.reshape(-1) for part in row]) for row in rows])
