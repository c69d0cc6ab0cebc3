"""Adapting a trained network to each test subject, and sharing one fit among folds."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from bistable_dl._cache.hashing import derive_seed, plain
from bistable_dl._cache.locks import locked
from bistable_dl.errors import InputError
from bistable_dl.evaluation.exposure import adaptation_of, adapted_rows, inner_decoder
from bistable_dl.evaluation.protocols.base import Fold
from bistable_dl.training.adaptation.ensemble import FittedEnsemble, members_of
from bistable_dl.training.adaptation.settings import AfterTraining
from bistable_dl.training.decoder import Decoder, FitContext, FittedDecoder
from bistable_dl.training.export.container import read_file, write_file
from bistable_dl.trials import Trials


def target_trials(trials: Trials, decoder: Decoder, fold: Fold) -> Trials | None:
    """Return the trials that ``adapt`` may see, without labels unless it asks for those."""
    adapt, rows = adaptation_of(decoder), adapted_rows(decoder, fold)
    if adapt is None or not len(rows):
        return None
    given = trials.select(rows)
    return given if adapt.sees == "labelled" else given.with_columns(label="")


def _as_fitted(decoder: Decoder, details: dict[str, Any]) -> Any:
    """Return the network's decoder, with the settings that a search chose."""
    return inner_decoder(decoder).with_settings(details.get("search", {}).get("chosen", {}))


def shared_fit(
    decoder: Decoder, folder: Path, fit: Callable[[Path], FittedDecoder]
) -> FittedDecoder:
    """Return the network in ``folder``. Whoever comes first makes it with ``fit(checkpoints)``."""
    file = folder / "fitted.safetensors"
    with locked(folder / "lock"):
        with suppress(InputError):
            return _restored(decoder, *read_file(file))
        fitted = fit(folder / "checkpoints")
        values, arrays = fitted.state()
        header = {"kind": fitted.kind, "state": values}
        write_file(
            file, plain(header | {"history": fitted.history, "details": fitted.details}), arrays
        )
    # Read back, so that every fold starts from the very same network, whoever fitted it.
    return _restored(decoder, *read_file(file))


def _restored(decoder: Decoder, header: dict[str, Any], arrays: dict[str, Any]) -> FittedDecoder:
    restore = _as_fitted(decoder, header["details"]).restore
    fitted: FittedDecoder
    if header["kind"] == FittedEnsemble.kind:
        fitted = FittedEnsemble.restored(restore, header["state"], arrays)
    else:
        fitted = restore(header["state"], arrays)
    fitted.history, fitted.details = header["history"], header["details"]
    return fitted


def adapted(
    trials: Trials, decoder: Decoder, fold: Fold, base: FittedDecoder, context: FitContext
) -> FittedDecoder:
    """Return ``base`` adapted to each of the fold's test subjects, if ``adapt`` works that way."""
    if not isinstance(adaptation_of(decoder), AfterTraining):
        return base
    if (target := target_trials(trials, decoder, fold)) is None:
        return base
    network, members, subjects = _as_fitted(decoder, base.details), [], []
    for subject, rows in target.table.groupby("subject").indices.items():
        for number, member in enumerate(members_of(base)):
            seed = derive_seed(context.seed, "adapt", str(subject), number)
            own = dataclasses.replace(
                context, seed=seed, checkpoints=None, metrics=None, target=None
            )
            copy = network.restore(*member.state())
            members.append(network.adapt.adapted(network, copy, target.select(rows), own))
            subjects.append(str(subject))
    fitted = members[0] if len(members) == 1 else FittedEnsemble(members, subjects)
    fitted.history, fitted.details = base.history, base.details | {"adapted_on": len(target)}
    return fitted
