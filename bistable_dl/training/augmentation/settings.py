"""The ``augment`` keys. Importing this needs no torch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bistable_dl._cache.hashing import hashed
from bistable_dl._code import Code
from bistable_dl.errors import InputError, check_choice, check_number, listing
from bistable_dl.training.augmentation.twins import twins
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from bistable_dl.training.augmentation.transforms import BatchTransform, Transform


@dataclass(frozen=True, kw_only=True)
class Step(ABC):
    """One augmentation.

    Parameters
    ----------
    probability
        That with which each trial of a batch gets it.
    """

    kind: ClassVar[str]

    probability: float = 0.5

    def __post_init__(self) -> None:
        check_number(f"augment.{self.name}.probability", self.probability, at_least=0, at_most=1)

    @property
    def name(self) -> str:
        return self.kind

    def identity(self) -> dict[str, Any]:
        return {"kind": self.kind, **hashed(self)}

    def check(self, trials: Trials) -> None:  # noqa: B027
        """Refuse trials that this cannot be applied to."""

    @abstractmethod
    def transform(self, trials: Trials) -> Transform:
        """Return the function that changes every trial of a batch of these trials."""


@dataclass(frozen=True, kw_only=True)
class Mirror(Step):
    """Exchange the hemispheres, and with them the classes in ``swap`` (Wang et al. 2024).

    Parameters
    ----------
    swap
        Two classes, a list of such pairs, or empty if no class has a side.
    """

    kind = "mirror"

    swap: Sequence[Any] | None = None

    def _classes(self, classes: Sequence[str]) -> list[int]:
        """Return each class's index in the mirror."""
        swap = self.swap
        if swap is None:
            raise InputError(
                "augment=mirror needs the classes that trade places with the hemispheres, such "
                "as 'augment.mirror.swap=[left,right]', or 'augment.mirror.swap=[]' if none do. "
                f"The classes here: {listing(classes)}."
            )
        nested = isinstance(swap, list | tuple) and all(isinstance(x, list | tuple) for x in swap)
        order = list(range(len(classes)))
        for pair in swap if nested else [swap]:
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                raise InputError(
                    f"augment.mirror.swap={swap!r} must be two classes, such as [left,right], or "
                    "a list of such pairs."
                )
            for name in pair:
                check_choice("augment.mirror.swap", str(name), classes)
            a, b = (classes.index(str(name)) for name in pair)
            if a == b or (order[a], order[b]) != (a, b):
                raise InputError(f"augment.mirror.swap={swap!r} names a class twice.")
            order[a], order[b] = b, a
        return order

    def check(self, trials: Trials) -> None:
        self._classes(trials.classes)
        twins(trials.info)

    def transform(self, trials: Trials) -> Transform:
        from bistable_dl.training.augmentation.transforms import mirror

        return partial(mirror, *twins(trials.info), self._classes(trials.classes))


@dataclass(frozen=True, kw_only=True)
class Shift(Step):
    """Move a trial in time. The gap is filled by reflection.

    Parameters
    ----------
    seconds
        The most, either way.
    """

    kind = "shift"

    seconds: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("augment.shift.seconds", self.seconds, above=0)

    def check(self, trials: Trials) -> None:
        if not 1 <= round(self.seconds * trials.sfreq) < trials.n_times - 1:
            raise InputError(
                f"augment.shift.seconds={self.seconds:g} must lie between one sample "
                f"({1 / trials.sfreq:g} s) and a trial ({trials.n_times / trials.sfreq:g} s)."
            )

    def transform(self, trials: Trials) -> Transform:
        from bistable_dl.training.augmentation.transforms import shift

        return partial(shift, self.seconds)


@dataclass(frozen=True, kw_only=True)
class Noise(Step):
    """Add white noise.

    Parameters
    ----------
    scale
        Its deviation, in those of each trial's channel.
    """

    kind = "noise"

    scale: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("augment.noise.scale", self.scale, above=0)

    def transform(self, trials: Trials) -> Transform:
        from bistable_dl.training.augmentation.transforms import add_noise

        return partial(add_noise, self.scale)


@dataclass(frozen=True, kw_only=True)
class ChannelDropout(Step):
    """Set channels of a trial to zero.

    Parameters
    ----------
    share
        The probability for each channel.
    """

    kind = "channel_dropout"

    share: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("augment.channel_dropout.share", self.share, above=0, below=1)

    def transform(self, trials: Trials) -> Transform:
        from bistable_dl.training.augmentation.transforms import drop_channels

        return partial(drop_channels, self.share)


@dataclass(frozen=True, kw_only=True)
class Recombine(Step):
    """Build a trial from spans of the batch's trials of its class (Lotte 2015).

    Parameters
    ----------
    segments
        The number of spans.
    """

    kind = "recombine"

    segments: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("augment.recombine.segments", self.segments, at_least=2, integer=True)

    def check(self, trials: Trials) -> None:
        check_number("augment.recombine.segments", self.segments, at_most=trials.n_times)

    def transform(self, trials: Trials) -> Transform:
        from bistable_dl.training.augmentation.transforms import recombine

        return partial(recombine, self.segments)


@dataclass(frozen=True, kw_only=True)
class Mixup(Step):
    """Blend a trial with another of the batch (Zhang et al. 2018).

    Parameters
    ----------
    alpha
        The larger, the stronger the blending.
    """

    kind = "mixup"

    alpha: float = 0.2
    probability: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("augment.mixup.alpha", self.alpha, above=0)

    def transform(self, trials: Trials) -> Transform:
        from bistable_dl.training.augmentation.transforms import mix

        return partial(mix, self.alpha)


@dataclass(frozen=True, kw_only=True)
class OwnTransform(Step):
    """A function of ``(x, y)``, or a class of such, that returns ``x`` or ``(x, y)``.

    Parameters
    ----------
    code
        The function or class, such as one of braindecode's transforms.
    options
        Its arguments. It also gets those of ``sfreq``, ``ch_names`` and ``classes`` that its
        signature names.
    """

    kind = "own"

    code: Code
    options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "code", Code.of(self.code))
        super().__post_init__()

    @property
    def name(self) -> str:
        return self.code.name

    def check(self, trials: Trials) -> None:
        few = trials.select(np.flatnonzero(trials.y >= 0)[:4])
        with self.code.blamed():
            Augment(self).extended(few, seed=0)

    def transform(self, trials: Trials) -> Transform:
        from bistable_dl.training.augmentation.own import OwnFunction

        return OwnFunction(self.code, self.options, trials.ch_names, trials.classes)


class Augment(Mapping[str, Step]):
    """The augmentations of a fit by name, in the order in which they are applied."""

    def __init__(self, *steps: Any) -> None:
        self.steps = [x if isinstance(x, Step) else OwnTransform(code=x) for x in steps]
        if len(names := list(self)) > len(set(names)):
            raise InputError(f"augment names an augmentation twice: {listing(names)}.")

    @classmethod
    def of(cls, steps: Any) -> Augment:
        """Take steps or a user's functions: one, none, a list of them or a mapping to them."""
        if isinstance(steps, Mapping):
            return cls(*steps.values())
        return cls(*(steps if isinstance(steps, list | tuple) else filter(None, [steps])))

    def __getitem__(self, name: str) -> Step:
        return {step.name: step for step in self.steps}[name]

    def __iter__(self) -> Iterator[str]:
        return (step.name for step in self.steps)

    def __len__(self) -> int:
        return len(self.steps)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return f"Augment({', '.join(map(repr, self.steps))})"

    def identity(self) -> list[dict[str, Any]]:
        return [step.identity() for step in self.steps]

    def check(self, trials: Trials) -> None:
        for step in self.steps:
            step.check(trials)

    def on_batches(self, train: Trials) -> BatchTransform | None:
        """Return the function of ``(x, y, seed)`` for batches of these trials, if there is any."""
        if not self:
            return None
        from bistable_dl.training.augmentation.transforms import BatchTransform

        steps = [(step.probability, step.transform(train)) for step in self.steps]
        return BatchTransform(steps, train.n_chans, train.n_times / train.sfreq)

    def extended(self, train: Trials, seed: int) -> Trials:
        """Return the trials, followed by those that one pass of the augmentations changed.

        For optimizers that need the same training set at every step.
        """
        if (transform := self.on_batches(train)) is None:
            return train
        rows, x, y = transform.changed(train.data, train.y, seed)
        copies = train.table.iloc[rows].assign(label=np.array(train.classes)[y])
        table = pd.concat([train.table, copies.assign(trial=copies["trial"] + " (augmented)")])
        data = np.concatenate([train.data, x])
        return Trials(data, table, train.info, train.classes, train.tmin, train.provenance)
