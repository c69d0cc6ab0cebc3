"""The decoder of a user's own ``nn.Module`` or ``LightningModule``."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bistable_dl._code import Code, blaming
from bistable_dl.errors import InputError, listing
from bistable_dl.training.decoders.network import NetworkDecoder, describe_channels
from bistable_dl.training.parts import Loss
from bistable_dl.training.settings import AdamW, check_options
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from torch import nn

    from bistable_dl.training.lightning.examples import Examples

_NEVER_CALLED = ("test_step", "predict_step")
_PROBED_TRIALS = 5
"""Unlike the usual numbers of classes, so that swapped axes show."""


@dataclass(frozen=True, kw_only=True)
class OwnNetwork(NetworkDecoder):
    """Any network whose ``forward`` maps scaled ``(batch, channels, times)`` to logits.

    A ``LightningModule`` keeps its own steps, hooks, optimizers and ``self.log``.

    Parameters
    ----------
    code
        A class, a function that returns a network, or ``FILE.py:Name`` of either. It receives
        those of ``n_chans``, ``n_times``, ``n_outputs``, ``sfreq``, ``chs_info`` and
        ``n_subjects`` that its signature names.
    options
        Its other arguments.
    columns
        Columns of the trial table, which ``forward`` gets as ``(batch,)`` keyword tensors. Text
        becomes its index among the training trials' values, and -1 if unseen. The batches of a
        ``LightningModule`` are then ``(x, y, columns)``.
    """

    code: Any
    options: Mapping[str, Any] | None = None
    columns: Sequence[str] | str | None = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_options("model.options", self.options)
        names = self.columns if isinstance(self.columns, list | tuple) else [self.columns]
        object.__setattr__(self, "columns", tuple(name for name in names if name is not None))
        object.__setattr__(self, "code", Code.of(self.code))
        object.__setattr__(self, "options", self.options or None)

    @property
    def _code(self) -> Code:
        code: Code = self.code
        return code

    @property
    def needs_validation(self) -> bool:
        from bistable_dl.training.lightning.modules.additions import defines

        own_step = self.validate is None and defines(self.code.load(), "validation_step")
        return own_step or super().needs_validation

    def blueprint(self, trials: Trials) -> dict[str, Any]:
        from bistable_dl.models.columns import Columns

        # Also imports the file, ahead of any seeding: an import may draw random numbers.
        target = self.code.load()
        wanted = self.code.arguments({}, {"chs_info": None}, False) if callable(target) else {}
        return {
            "architecture": "own",
            "code": self.code.identity(),
            "options": dict(self.options or {}),
            "n_chans": trials.n_chans,
            "n_times": trials.n_times,
            "n_classes": len(trials.classes),
            "sfreq": trials.sfreq,
            "n_subjects": len(trials.subjects),
            "channels": describe_channels(trials) if wanted else [],
            "columns": Columns.fit(trials.table, self.columns or ()).codes,
        }

    def _start(self, examples: Examples, train: Trials, network: nn.Module) -> dict[str, Any]:
        import pytorch_lightning as pl

        from bistable_dl.models.columns import keywords_for
        from bistable_dl.training.lightning.modules.additions import defines

        if isinstance(network, pl.LightningModule):
            self._check_honoured(network)
        elif unused := examples.columns.keys() - keywords_for(network, examples.columns):
            raise InputError(
                f"model.columns has {listing(sorted(unused))}, which the forward of {self.code} "
                f"does not take. Write forward(self, x, {min(unused)})."
                + self.code.where("forward")
            )
        self._check_columns(network, examples)
        warnings = self._check_outputs(network, examples, len(train.classes))
        if unused_steps := [step for step in _NEVER_CALLED if defines(network, step)]:
            warnings.append(
                f"{self.code.name} is scored by the logits of its forward. Never called: "
                f"{listing(unused_steps)}."
            )
        details = super()._start(examples, train, network)
        return details | ({"warnings": warnings} if warnings else {})

    def _check_columns(self, network: nn.Module, examples: Examples) -> None:
        for each in list(inspect.signature(network.forward).parameters.values())[1:]:
            is_named = each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
            if is_named and each.default is each.empty and each.name not in examples.columns:
                raise InputError(
                    f"The forward of {self.code} needs {each.name}, and gets the signals alone. "
                    f"For a column of the trial table, add 'model.columns=[{each.name}]'."
                    + self.code.where("forward")
                )

    def _check_outputs(self, network: nn.Module, examples: Examples, n_classes: int) -> list[str]:
        """Refuse outputs that cannot be logits, and warn of those that look like something else."""
        import torch

        from bistable_dl.models.columns import keywords_for
        from bistable_dl.training.lightning.isolation import seeded

        x, _, *columns = examples.take(slice(_PROBED_TRIALS))
        given = f"{self.code}, given a batch of shape {tuple(x.shape)}"
        with blaming(given, always=True), seeded(0), torch.no_grad():
            outputs = network.eval()(x, **keywords_for(network, dict(*columns)))
        network.train()
        is_tensor = isinstance(outputs, torch.Tensor)
        if not is_tensor or outputs.shape != (len(x), n_classes):
            found = f"shape {tuple(outputs.shape)}" if is_tensor else f"a {type(outputs).__name__}"
            raise InputError(
                f"{given}, returns {found}. It must return one logit for each trial and class, of "
                f"shape {(len(x), n_classes)}." + self.code.where("forward")
            )
        sum_to_one = bool((outputs >= 0).all() and ((outputs.sum(1) - 1).abs() < 1e-5).all())
        if not sum_to_one or hasattr(network, "probabilities"):
            return []
        return [
            f"{self.code.name} seems to return probabilities. They are taken for logits, so a "
            "softmax is applied twice. Remove the network's own."
        ]

    def _check_honoured(self, module: nn.Module) -> None:
        """Refuse the settings and hooks that would go unused beside this LightningModule."""
        from bistable_dl.training.lightning.modules.additions import defines

        def refuse(reason: str, hook: str) -> InputError:
            return InputError(f"model={self.code} {reason}{self.code.where(hook)}")

        if not defines(module, "training_step"):
            raise refuse(
                "has no training_step. Add one, or derive from torch.nn.Module.", "forward"
            )
        for hook in ("train_dataloader", "val_dataloader"):
            if defines(module, hook):
                reason = (
                    f"has a {hook}, but its batches come from the fold. Move it to datamodule=."
                )
                raise refuse(reason, hook)
        if self.loss != Loss():
            reason = "computes its own loss, so it takes no loss keys. Use model.options."
            raise refuse(reason, "training_step")
        if defines(module, "configure_optimizers"):
            usual = dataclasses.asdict(AdamW()) | {"name": AdamW.name}
            names = ("name", "lr", "weight_decay", "schedule")
            keys = [n for n in names if getattr(self.optimizer, n, usual[n]) != usual[n]]
            keys = ["optimizer=" if key == "name" else f"optimizer.{key}" for key in keys[:1]]
            if keys := keys + ["scheduler="] * (self.scheduler is not None):
                raise refuse(
                    f"has its own configure_optimizers, so {listing(keys)} would change nothing. "
                    "Pass the value through model.options, or remove that method. "
                    "optimizer.epochs, .batch_size and .patience do apply.",
                    "configure_optimizers",
                )
        validates = defines(module, "validation_step")
        if validates and self.validate is None and not self.needs_validation:
            raise refuse(
                "returns a module with a validation_step. Set model.validate=true to hold trials "
                "out for it, or false to train on them.",
                "validation_step",
            )
        if self.needs_validation and not validates:
            raise refuse(
                "has no validation_step, and these settings need validation scores. Add one that "
                'calls self.log("val_loss", ...).',
                "training_step",
            )
