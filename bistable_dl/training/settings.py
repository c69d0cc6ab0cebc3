"""How a network is trained: the ``optimizer.`` and ``trainer.`` keys. No torch is imported."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from bistable_dl._cache.hashing import added, hashed
from bistable_dl._code import Code
from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.optim.options import ENGINES, INITS, RULES, SELECTIONS

_SET_ELSEWHERE = {
    "logger": "Choose loggers with logger=, such as logger=csv.",
    "callbacks": "List them with 'callbacks=[...]'.",
    "num_nodes": "One fit runs on one machine; a sweep spreads its fits over many.",
    "use_distributed_sampler": "Each batch is shared among the devices, whatever its sampler.",
}
_CHANGE_NO_RESULT = frozenset({
    "default_root_dir", "detect_anomaly", "enable_autolog_hparams", "enable_checkpointing",
    "enable_model_summary", "enable_progress_bar", "log_every_n_steps", "profiler",
})  # fmt: skip


def check_options(key: str, options: object) -> None:
    """Refuse arguments that are not a mapping."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"{key}={options!r} must be a mapping, such as '{key}={{name:value}}'.")


@dataclass(frozen=True, kw_only=True)
class OptimizerSettings:
    """What every optimizer has.

    Parameters
    ----------
    weight_decay
        ``LM`` and ``SCG`` add this times the summed squares of the weights to the loss. A torch
        optimizer takes it as its own argument of that name.
    patience
        Training ends after this many epochs or steps without a new best validation loss, and the
        best weights are kept.
    """

    name: ClassVar[str]

    weight_decay: float = 0.0
    patience: int | None = None

    def __post_init__(self) -> None:
        check_number("optimizer.weight_decay", self.weight_decay, at_least=0)
        check_number("optimizer.patience", self.patience, at_least=1, integer=True, optional=True)

    @property
    def needs_validation(self) -> bool:
        return self.patience is not None

    @classmethod
    def refusals(cls) -> dict[str, str]:
        """Return the groups that this optimizer has no use for, each with the reason."""
        if issubclass(cls, FirstOrder):
            return {}
        reasons = {
            "scheduler": "has no learning rate for a scheduler to change. Leave out scheduler=, "
            "or use optimizer=adamw.",
            "datamodule": "takes all training trials at each step, so a datamodule's batches "
            "would go unused. Use optimizer=adamw.",
        }
        if issubclass(cls, LM):
            reasons["loss"] = (
                "minimises the squared error of the class probabilities, and takes no other loss. "
                "Leave out the loss keys, or use optimizer=scg or optimizer=adamw."
            )
        return {group: f"optimizer={cls.name} {reason}" for group, reason in reasons.items()}

    def identity(self) -> dict[str, Any]:
        """Everything that changes a result."""
        return {"name": self.name, **hashed(self)}


@dataclass(frozen=True, kw_only=True)
class LM(OptimizerSettings):
    """Levenberg-Marquardt from random starts; see ``optim.fit_restarts``.

    Restarts are ranked by the error that ``select`` names, and the outputs of the best
    ``average`` of them are averaged. A network other than the RMS ones takes one start.

    Parameters
    ----------
    restarts
        Random starts.
    max_iter
        The most accepted steps of each.
    select
        ``train`` or ``validation``.
    average
        A number of restarts, or ``"all"``.
    error_goal
        Stop at this root mean square training error.
    rule, init, engine
        As in ``optim.fit_restarts``.
    """

    name: ClassVar[str] = "lm"

    restarts: int = 1
    max_iter: int = 50
    select: str = "train"
    average: int | str = 1
    error_goal: float = 1e-4
    rule: str = "whitened"
    init: str = "scaled"
    engine: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("optimizer.restarts", self.restarts, at_least=1, integer=True)
        check_number("optimizer.max_iter", self.max_iter, at_least=1, integer=True)
        check_choice("optimizer.select", self.select, SELECTIONS)
        if self.average != "all" and (type(self.average) is not int or self.average < 1):
            raise InputError(
                f"optimizer.average={self.average!r} must be a whole number, at least 1, or all."
            )
        check_number("optimizer.error_goal", self.error_goal, at_least=0)
        check_choice("optimizer.rule", self.rule, RULES)
        check_choice("optimizer.init", self.init, INITS)
        check_choice("optimizer.engine", self.engine, ENGINES)

    @property
    def needs_validation(self) -> bool:
        return self.patience is not None or self.select == "validation"

    @property
    def n_kept(self) -> int:
        """How many restarts make up the decoder."""
        return self.restarts if self.average == "all" else min(int(self.average), self.restarts)


@dataclass(frozen=True, kw_only=True)
class SCG(OptimizerSettings):
    """Scaled conjugate gradient on the whole training set.

    Parameters
    ----------
    max_iter
        The most steps.
    goal
        Stop once the mean loss is at most this.
    """

    name: ClassVar[str] = "scg"

    max_iter: int = 200
    goal: float = 1e-5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("optimizer.max_iter", self.max_iter, at_least=1, integer=True)
        check_number("optimizer.goal", self.goal, at_least=0)


@dataclass(frozen=True, kw_only=True)
class FirstOrder(OptimizerSettings):
    """An optimizer that steps on shuffled mini-batches.

    Parameters
    ----------
    epochs
        Passes over the training trials.
    batch_size
        Counts the trials of all devices together.
    lr
        The first learning rate.
    schedule
        ``cosine`` lowers the rate to zero, and ``constant`` keeps it. A scheduler replaces both.
    """

    epochs: int = 30
    batch_size: int = 32
    lr: float = 3e-3
    schedule: str = "cosine"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("optimizer.epochs", self.epochs, at_least=1, integer=True)
        check_number("optimizer.batch_size", self.batch_size, at_least=1, integer=True)
        check_number("optimizer.lr", self.lr, above=0)
        check_choice("optimizer.schedule", self.schedule, ("cosine", "constant"))


@dataclass(frozen=True, kw_only=True)
class AdamW(FirstOrder):
    """AdamW on shuffled mini-batches.

    Parameters
    ----------
    weight_decay
        Each step shrinks the weights by this times the learning rate.
    """

    name: ClassVar[str] = "adamw"

    weight_decay: float = 0.01


@dataclass(frozen=True, kw_only=True)
class TorchOptimizer(FirstOrder):
    """Any torch optimizer on shuffled mini-batches.

    Parameters
    ----------
    code
        A class or function that takes the parameters first, or ``package.module:Name`` of one.
    options
        Its arguments besides ``lr`` and ``weight_decay``, such as ``{"momentum": 0.9}``.
    """

    name: ClassVar[str] = "torch"

    code: Any
    options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "code", Code.of(self.code))
        check_options("optimizer.options", self.options)
        for key in {"lr", "weight_decay"} & set(self.options or ()):
            raise InputError(f"Set optimizer.{key} itself, not optimizer.options.{key}.")


@dataclass(frozen=True, kw_only=True)
class TrainerSettings:
    """Where and in what precision Lightning runs a fit.

    torch's CPU reductions round differently with each number of threads. ``threads`` is therefore
    fixed, so that results do not depend on the machine's cores or on the number of workers.

    Parameters
    ----------
    accelerator
        ``auto``, ``cpu``, ``gpu``, ``cuda`` or ``mps``.
    devices
        More than one share each batch of a fit (DDP).
    precision
        ``32-true``, ``bf16-mixed`` or ``16-mixed``.
    threads
        CPU threads; ``None`` takes all that the process has.
    checkpoint_seconds
        The least time between the checkpoints of a running fit.
    options
        Any other arguments of Lightning's ``Trainer``, such as ``{"gradient_clip_val": 1}``.
    """

    accelerator: str = "auto"
    devices: int = 1
    precision: str = "32-true"
    threads: int | None = 1
    checkpoint_seconds: float = 10.0
    options: Mapping[str, Any] | None = added()

    def __post_init__(self) -> None:
        check_choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu", "cuda", "mps"))
        check_number("trainer.devices", self.devices, at_least=1, integer=True)
        check_choice("trainer.precision", self.precision, ("32-true", "bf16-mixed", "16-mixed"))
        check_number("trainer.threads", self.threads, at_least=1, integer=True, optional=True)
        check_number("trainer.checkpoint_seconds", self.checkpoint_seconds, at_least=0)
        check_options("trainer.options", self.options)
        for key in _SET_ELSEWHERE.keys() & set(self.options or ()):
            raise InputError(f"trainer.{key} cannot be set. {_SET_ELSEWHERE[key]}")
        for key in {"accelerator", "devices", "precision"} & set(self.options or ()):
            raise InputError(f"Set trainer.{key} itself, not trainer.options.{key}.")
        if self.accelerator == "mps" and self.devices > 1:
            raise InputError("trainer.accelerator=mps has one device. Set trainer.devices=1.")
        if self.accelerator == "cpu" and self.precision == "16-mixed":
            raise InputError("trainer.precision=16-mixed needs a GPU. On a CPU use bf16-mixed.")

    def identity(self) -> dict[str, Any]:
        """Everything that changes a result by more than another machine's rounding."""
        found = {"devices": self.devices, "precision": self.precision, "threads": self.threads}
        options = hashed(self).get("options") or {}
        return found | {key: x for key, x in options.items() if key not in _CHANGE_NO_RESULT}

    def check(self, optimizer: OptimizerSettings) -> None:
        """Refuse an optimizer that cannot run like this."""
        if isinstance(optimizer, FirstOrder):
            if self.devices > 1 and optimizer.batch_size < 2 * self.devices:
                raise InputError(
                    f"optimizer.batch_size={optimizer.batch_size} is shared among "
                    f"trainer.devices={self.devices}, and must be at least {2 * self.devices}."
                )
        elif self.devices > 1:
            raise InputError(
                f"optimizer={optimizer.name} steps on the whole training set at once, so one fit "
                f"cannot be spread over trainer.devices={self.devices}. Use workers={self.devices} "
                "to give each device folds of its own, or optimizer=adamw."
            )
        elif self.precision != "32-true":
            raise InputError(
                f"optimizer={optimizer.name} compares nearby losses, which "
                f"trainer.precision={self.precision} is too coarse for. Use "
                "trainer.precision=32-true, or optimizer=adamw."
            )
