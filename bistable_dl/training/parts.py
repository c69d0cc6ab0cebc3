"""The parts of a network's training that can be swapped. Importing this needs no torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from bistable_dl._cache.hashing import added
from bistable_dl._code import Code
from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.training.settings import (
    AdamW,
    OptimizerSettings,
    TrainerSettings,
    check_options,
)

LIBRARIES = ("bistable_dl.training.lightning.fit", "torch._dynamo")
"""What any fit in Lightning imports. torch's optimizers load the second."""


@dataclass(frozen=True, kw_only=True)
class Part:
    """A class or function, and the arguments to call it with.

    Parameters
    ----------
    code
        The class or function, or ``FILE.py:Name`` or ``package.module:Name``.
    options
        Its keyword arguments.
    """

    key: ClassVar[str]

    code: Any
    options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "code", Code.of(self.code))
        check_options(f"{self.key}.options", self.options)

    @classmethod
    def of(cls, value: Any) -> Any:
        """Take a part as it is, and anything else as its ``code``."""
        return value if isinstance(value, cls) else cls(code=value)


@dataclass(frozen=True, kw_only=True)
class Loss(Part):
    """What training minimises: the network's usual loss, cross-entropy, or ``code``.

    Parameters
    ----------
    code
        A function or module of ``(logits, y)``: ``(batch, classes)`` and ``(batch,)`` indices.
    name
        ``auto`` is the squared error for the RMS networks and for Levenberg-Marquardt, and
        otherwise ``cross_entropy``. The next two settings imply cross-entropy.
    label_smoothing
        The share of each target that is spread over all classes.
    class_weight
        ``balanced`` (inverse to the counts among the training trials), or a weight a class.
    """

    key = "loss"

    code: Any = None
    name: str = "auto"
    label_smoothing: float = 0.0
    class_weight: str | Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_choice("loss.name", self.name, ("auto", "cross_entropy"))
        check_number("loss.label_smoothing", self.label_smoothing, at_least=0, below=1)
        if isinstance(self.class_weight, list | tuple):
            for weight in self.class_weight:
                check_number("loss.class_weight", weight, above=0)
        else:
            check_choice("loss.class_weight", self.class_weight, (None, "balanced"))
        if self.code is None:
            if self.options:
                raise InputError("loss.options are for a loss of your own: loss=FILE.py:Name.")
            return
        super().__post_init__()
        if self.label_smoothing or self.class_weight is not None or self.name != "auto":
            raise InputError(
                f"loss={self.code} takes its arguments under loss.options. loss.label_smoothing "
                "and loss.class_weight belong to cross_entropy."
            )


@dataclass(frozen=True, kw_only=True)
class Scheduler(Part):
    """A torch scheduler of the learning rate. It takes the optimizer first.

    Parameters
    ----------
    interval
        It advances after each ``epoch`` or each ``step``.
    monitor
        The logged value that a scheduler such as ``ReduceLROnPlateau`` watches. Default:
        ``val_loss`` for that one.
    """

    key = "scheduler"

    interval: str = "epoch"
    monitor: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("scheduler.interval", self.interval, ("epoch", "step"))
        if self.monitor is None and self.code.name == "ReduceLROnPlateau":
            object.__setattr__(self, "monitor", "val_loss")


@dataclass(frozen=True, kw_only=True)
class Callback(Part):
    """A Lightning callback, made afresh for each fit."""

    key = "callbacks"


@dataclass(frozen=True, kw_only=True)
class DataModule(Part):
    """A subclass of ``datamodules.StudyDataModule``, made afresh for each fit."""

    key = "datamodule"


@dataclass(frozen=True, kw_only=True)
class Debug:
    """A fit that looks for mistakes. The command line stores no result of it.

    Parameters
    ----------
    trainer
        Arguments of Lightning's ``Trainer``, which replace any others.
    """

    trainer: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_options("debug.trainer", self.trainer)


@dataclass(frozen=True, kw_only=True)
class Training:
    """How a network is trained. Each field is the config group of its name.

    Parameters
    ----------
    optimizer
        ``AdamW``, ``TorchOptimizer``, ``LM`` or ``SCG``.
    trainer
        The device, the precision and other arguments of Lightning's ``Trainer``.
    scheduler, callbacks
        A ``Scheduler``, and any number of ``Callback``; or just their ``code``.
    debug
        A ``Debug``, or ``None`` for a real fit.
    """

    optimizer: OptimizerSettings = field(default_factory=AdamW)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    scheduler: Scheduler | None = added()
    callbacks: Sequence[Callback] = added(())
    debug: Debug | None = added()

    def __post_init__(self) -> None:
        if not isinstance(self.optimizer, OptimizerSettings):
            raise InputError(
                f"optimizer={self.optimizer!r} must be AdamW(...), TorchOptimizer(...), LM(...) "
                "or SCG(...) from bistable_dl.training. make_decoder takes optimizers by name."
            )
        self.trainer.check(self.optimizer)
        given: Any = self.callbacks or ()
        listed = given if isinstance(given, list | tuple) else [given]
        object.__setattr__(self, "callbacks", tuple(map(Callback.of, listed)))
        if not isinstance(self.debug, Debug | None):
            raise InputError(f"debug={self.debug!r} must be Debug(...), or None.")
        if self.scheduler is not None:
            object.__setattr__(self, "scheduler", Scheduler.of(self.scheduler))
            self._check_taken("scheduler")

    def _check_taken(self, group: str) -> None:
        if reason := self.optimizer.refusals().get(group):
            raise InputError(reason)

    @property
    def trainer_arguments(self) -> dict[str, Any]:
        """What Lightning's ``Trainer`` is given beyond the usual."""
        return {**(self.trainer.options or {}), **(self.debug.trainer if self.debug else {})}

    @property
    def needs_validation(self) -> bool:
        """Whether anything reads validation scores, so that trials must be held out."""
        watched = self.scheduler.monitor if self.scheduler else None
        if self.optimizer.needs_validation or "val" in (watched or ""):
            return True
        if {"val_check_interval", "check_val_every_n_epoch"} & set(self.trainer.options or ()):
            return True
        return any(map(_reads_validation, self.callbacks))


def _reads_validation(part: Callback) -> bool:
    kind = part.code.load()
    if "val" in str((part.options or {}).get("monitor") or getattr(kind, "monitor", "")):
        return True
    # Lightning's own callbacks have validation hooks whether or not they need them.
    bases = (kind if isinstance(kind, type) else type(kind)).__mro__
    own = [base for base in bases if not base.__module__.startswith("pytorch_lightning")]
    return any(name.startswith("on_validation") for base in own for name in vars(base))
