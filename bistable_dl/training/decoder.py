"""What the rest of the package needs from a decoder. Importing this does not import torch."""

from __future__ import annotations

import dataclasses
import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from bistable_dl._cache.hashing import hashed
from bistable_dl.errors import InputError, listing, suggestion
from bistable_dl.training.settings import TrainerSettings
from bistable_dl.trials import Progress, Trials

if TYPE_CHECKING:
    from bistable_dl.studies.base import Study

Metrics = Callable[[Mapping[str, float], int], None]
"""Called with values such as ``train_loss``, and the number of optimizer steps taken."""


@dataclass(frozen=True, kw_only=True)
class FitContext:
    """The circumstances of one fit.

    Parameters
    ----------
    seed
        Decides the first weights, the order of batches and all else that is random.
    checkpoints
        A folder of this fit's own. A long fit saves its state there as it goes, and a fit that
        finds state there continues from it.
    progress
        Called with the epochs, steps or restarts that are done, and their total.
    metrics
        Called while a network trains, with a mapping of values and the number of optimizer steps
        taken: ``epoch``, ``train_loss``, ``lr``, ``val_loss``, ``val_accuracy`` and whatever a
        module or callback logs.
    target
        The test subjects' trials without their labels. Only ``adapt=`` reads them.
    study
        Where the trials came from. It chooses the class of ``datamodules`` that feeds a network.
    """

    seed: int = 0
    checkpoints: Path | None = None
    progress: Progress | None = None
    metrics: Metrics | None = None
    target: Trials | None = None
    study: Study | None = None


class FittedDecoder(ABC):
    """A trained decoder.

    ``history`` is the training curve, a row per epoch or step: ``step``, ``train_loss`` and,
    with validation trials, ``val_loss``. ``details`` holds what the fit chose (best restart,
    selected features), as plain values. Both are stored with the fold.
    """

    kind: ClassVar[str]
    """Names the class in saved decoders, so it never changes."""

    def __init__(self) -> None:
        self.history: list[dict[str, float]] = []
        self.details: dict[str, Any] = {}

    @abstractmethod
    def predict_proba(self, trials: Trials) -> NDArray[np.float64]:
        """Return ``(trials, classes)`` probabilities. A row depends on its own signal alone."""

    def trial_details(self, trials: Trials) -> dict[str, Any]:
        """Return what to store of each test trial besides its probabilities, as plain values."""
        return {}

    @abstractmethod
    def state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """Return all that ``from_state`` needs: values for JSON, and numeric arrays."""

    @classmethod
    @abstractmethod
    def from_state(cls, values: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Self:
        """Rebuild from ``state()`` without importing or running anything that it names."""


@dataclass(frozen=True, kw_only=True)
class Decoder(ABC):
    """The settings of a decoder. Fields are the ``model.`` keys; fitting changes none of them.

    A decoder trained by an optimizer also has the fields ``optimizer`` and ``trainer``.
    Impossible settings are refused on construction, which must not import torch.
    """

    @abstractmethod
    def fit(
        self, train: Trials, validation: Trials | None = None, context: FitContext | None = None
    ) -> FittedDecoder:
        """Learn from ``train``; ``validation`` may only stop training or choose among fits."""

    @property
    def needs_validation(self) -> bool:
        """Whether to hold validation trials out. If not, they are trained on."""
        return False

    def check(self, trials: Trials) -> None:  # noqa: B027
        """Raise ``InputError`` if trials of this shape, rate or channel set cannot be decoded."""

    def libraries(self) -> tuple[str, ...]:
        """Return the slow modules that a fit imports, which workers load once. Never a user's."""
        return ()

    def warm_up(self) -> None:
        """Import and compile what a fit needs, so that this is not counted as the fit's time."""
        for name in self.libraries():
            with suppress(ImportError, OSError, RuntimeError):  # the fit says what is wrong
                importlib.import_module(name)

    def prepare(self, trials: Trials, cache: Path | None = None) -> Trials:
        """Attach features that need no fitting, so that all folds share them.

        This only saves time: ``fit`` and ``predict_proba`` work without it.
        """
        return trials

    def identity(self) -> dict[str, Any]:
        """Everything that changes a result, as plain values; files count by their content."""
        return hashed(self)

    def with_settings(self, settings: Mapping[str, Any]) -> Self:
        """Return a copy with config keys changed, such as ``model.hidden`` or ``optimizer.lr``."""
        changed = self
        for key, value in settings.items():
            changed = _replace(changed, key.removeprefix("model.").split("."), value, key)
        return changed


def _replace(holder: Any, path: list[str], value: Any, key: str) -> Any:
    if isinstance(holder, Mapping):
        inner = _replace(holder.get(path[0], {}), path[1:], value, key) if path[1:] else value
        return {**holder, path[0]: inner}
    if isinstance(holder, list | tuple) and path[0] in map(str, range(len(holder))):
        at = int(path[0])
        inner = _replace(holder[at], path[1:], value, key) if path[1:] else value
        return type(holder)(inner if i == at else x for i, x in enumerate(holder))
    if isinstance(holder, TrainerSettings) and not hasattr(holder, path[0]):
        path = ["options", *path]
    names = [f.name for f in dataclasses.fields(holder)] if dataclasses.is_dataclass(holder) else []
    if path[0] not in names:
        raise InputError(
            f"{key} is not a setting of this decoder.{suggestion(path[0], names)} "
            f"Known here: {listing(names)}."
        )
    held = getattr(holder, path[0])
    held = {} if held is None and path[0] == "options" else held
    inner = _replace(held, path[1:], value, key) if path[1:] else value
    return dataclasses.replace(holder, **{path[0]: inner})
