"""How a network is trained: the ``optimizer.`` and ``trainer.`` keys. No torch is imported."""

from dataclasses import dataclass
from typing import Any, ClassVar

from bistable_dl._cache.hashing import plain
from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.optim.options import ENGINES, INITS, RULES, SELECTIONS


@dataclass(frozen=True, kw_only=True)
class OptimizerSettings:
    """What every optimizer has.

    With ``patience``, training ends after that many epochs or steps without a new best
    validation loss, and the best weights are kept.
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

    def identity(self) -> dict[str, Any]:
        """Everything that changes a result."""
        return {"name": self.name, **plain(self)}


@dataclass(frozen=True, kw_only=True)
class LM(OptimizerSettings):
    """Levenberg-Marquardt from random starts; see ``optim.fit_restarts``.

    Restarts are ranked by the error that ``select`` names, and the outputs of the best
    ``average`` of them (a number, or ``"all"``) are averaged.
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
    """Scaled conjugate gradient on the whole training set, until the loss is at most ``goal``."""

    name: ClassVar[str] = "scg"

    max_iter: int = 200
    goal: float = 1e-5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("optimizer.max_iter", self.max_iter, at_least=1, integer=True)
        check_number("optimizer.goal", self.goal, at_least=0)


@dataclass(frozen=True, kw_only=True)
class AdamW(OptimizerSettings):
    """AdamW on shuffled mini-batches. ``batch_size`` counts the trials of all devices together."""

    name: ClassVar[str] = "adamw"

    epochs: int = 30
    batch_size: int = 32
    lr: float = 3e-3
    weight_decay: float = 0.01
    schedule: str = "cosine"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("optimizer.epochs", self.epochs, at_least=1, integer=True)
        check_number("optimizer.batch_size", self.batch_size, at_least=1, integer=True)
        check_number("optimizer.lr", self.lr, above=0)
        check_choice("optimizer.schedule", self.schedule, ("cosine", "constant"))


@dataclass(frozen=True, kw_only=True)
class TrainerSettings:
    """Where and in what precision Lightning runs a fit.

    torch's CPU reductions round differently with each number of threads. ``threads`` is therefore
    fixed, so that results do not depend on the machine's cores or on the number of workers.
    ``None`` takes all that the process has.
    """

    accelerator: str = "auto"
    devices: int = 1
    precision: str = "32-true"
    threads: int | None = 1
    checkpoint_seconds: float = 10.0

    def __post_init__(self) -> None:
        check_choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu", "cuda", "mps"))
        check_number("trainer.devices", self.devices, at_least=1, integer=True)
        check_choice("trainer.precision", self.precision, ("32-true", "bf16-mixed", "16-mixed"))
        check_number("trainer.threads", self.threads, at_least=1, integer=True, optional=True)
        check_number("trainer.checkpoint_seconds", self.checkpoint_seconds, at_least=0)
        if self.accelerator == "mps" and self.devices > 1:
            raise InputError("trainer.accelerator=mps has one device. Set trainer.devices=1.")
        if self.accelerator == "cpu" and self.precision == "16-mixed":
            raise InputError("trainer.precision=16-mixed needs a GPU. On a CPU use bf16-mixed.")

    def identity(self) -> dict[str, Any]:
        """Everything that changes a result by more than another machine's rounding."""
        return {"devices": self.devices, "precision": self.precision, "threads": self.threads}

    def check(self, optimizer: OptimizerSettings) -> None:
        """Refuse an optimizer that cannot run like this."""
        if isinstance(optimizer, AdamW):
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
