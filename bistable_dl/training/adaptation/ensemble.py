"""Several trained networks that answer as one: ``model.ensemble``, or one for each subject."""

import dataclasses
import importlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bistable_dl._cache.hashing import derive_seed
from bistable_dl.training.decoder import FitContext, FittedDecoder, Metrics
from bistable_dl.trials import Progress, Trials


class FittedEnsemble(FittedDecoder):
    """The mean of the ``members``' probabilities.

    With ``subjects``, each member was adapted to one, and a trial goes to those of its subject.
    Anybody else's goes to all. ``history`` and ``details`` are the first member's.
    """

    kind = "ensemble"

    def __init__(
        self, members: Sequence[FittedDecoder], subjects: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        self.members, self.subjects = list(members), None if subjects is None else list(subjects)
        self.history, self.details = members[0].history, dict(members[0].details)

    def predict_proba(self, trials: Trials) -> NDArray[np.float64]:
        if self.subjects is None or not len(trials):
            return np.mean([member.predict_proba(trials) for member in self.members], axis=0)
        positions, parts = [], []
        for subject, rows in trials.table.groupby("subject").indices.items():
            own = [m for m, its in zip(self.members, self.subjects, strict=True) if its == subject]
            positions.append(rows)
            parts.append(FittedEnsemble(own or self.members).predict_proba(trials.select(rows)))
        return np.concatenate(parts)[np.argsort(np.concatenate(positions))]

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        states = [member.state() for member in self.members]
        arrays = {f"{n}/{name}": x for n, (_, own) in enumerate(states) for name, x in own.items()}
        return {"members": [values for values, _ in states], "subjects": self.subjects}, arrays

    @classmethod
    def from_state(cls, values: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Self:
        # By name, since the decoders import this module.
        networks = importlib.import_module("bistable_dl.training.decoders.fitted_network")
        return cls.restored(networks.FittedNetwork.from_state, values, arrays)

    @classmethod
    def restored(
        cls,
        restore: Callable[..., FittedDecoder],
        values: Mapping[str, Any],
        arrays: Mapping[str, NDArray[Any]],
    ) -> Self:
        """Rebuild from ``state()``, each member through ``restore(values, arrays)``."""
        states = enumerate(values["members"])
        return cls(
            [restore(own, member_arrays(arrays, n)) for n, own in states], values["subjects"]
        )


def member_arrays(arrays: Mapping[str, NDArray[Any]], number: int) -> dict[str, NDArray[Any]]:
    """Return one member's part of an ensemble's arrays."""
    prefix = f"{number}/"
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def members_of(fitted: FittedDecoder) -> list[FittedDecoder]:
    return fitted.members if isinstance(fitted, FittedEnsemble) else [fitted]


def fit_ensemble(
    decoder: Any, train: Trials, validation: Trials | None, context: FitContext | None
) -> FittedEnsemble:
    """Fit ``decoder.ensemble`` networks from different seeds. The first is the single network."""
    context, count = context or FitContext(), decoder.ensemble
    single, members = dataclasses.replace(decoder, ensemble=1), []
    for number in range(count):
        own = dataclasses.replace(
            context,
            seed=derive_seed(context.seed, "member", number) if number else context.seed,
            checkpoints=context.checkpoints and context.checkpoints / f"member-{number}",
            progress=context.progress and partial(_progress, context.progress, number, count),
            metrics=context.metrics and partial(_metrics, context.metrics, number),
        )
        members.append(single.fit(train, validation, own))
    fitted = FittedEnsemble(members)
    if "n_parameters" in fitted.details:
        fitted.details["n_parameters"] *= count
    if warnings := [text for member in members for text in member.details.get("warnings", ())]:
        fitted.details["warnings"] = list(dict.fromkeys(warnings))
    return fitted


def _progress(report: Progress, number: int, count: int, done: int, total: int) -> None:
    report(number * total + done, count * total)


def _metrics(report: Metrics, number: int, values: Mapping[str, float], step: int) -> None:
    prefix = f"member_{number}/" if number else ""
    report({prefix + name: value for name, value in values.items()}, step)
