"""A user's or braindecode's transform, seeded and checked like ours."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from bistable_dl._code import Code
from bistable_dl.errors import InputError
from bistable_dl.training.augmentation.transforms import Batch
from bistable_dl.training.lightning.isolation import seeded


class OwnFunction:
    """Calls ``code`` on a batch. It is built on first use, when the batches' rate is known."""

    def __init__(
        self,
        code: Code,
        options: Mapping[str, Any] | None,
        ch_names: Sequence[str],
        classes: Sequence[str],
    ) -> None:
        self.code, self.options, self.ch_names, self.classes = code, options, ch_names, classes
        self._function: Any = None

    def _build(self, sfreq: float) -> Any:
        # The last two are braindecode's. Its own probability is 1, since ours chooses the trials.
        offered = {"sfreq": sfreq, "ch_names": self.ch_names, "classes": self.classes}
        offered |= {"ordered_ch_names": self.ch_names, "probability": 1.0}
        self.code.load()
        with seeded(0):
            return self.code.bind(self.options, **offered)

    def __call__(self, x: Tensor, y: Tensor, rng: Generator, sfreq: float) -> Batch:
        if self._function is None:
            self._function = self._build(sfreq)
        seed = int(rng.integers(2**31))
        if isinstance(getattr(self._function, "rng", None), np.random.RandomState):
            self._function.rng = np.random.RandomState(seed)
        with seeded(seed, x.device):
            # Copies, since a batch can be a view of the whole training set.
            result = self._function(x.clone(), y.clone())
        pair = isinstance(result, tuple | list) and len(result) == 2
        changed, classes = result if pair else (result, y)
        if isinstance(classes, tuple):
            # braindecode's Mixup: drawing one label by its weight has the same expected loss.
            own, other, weight = classes
            classes = torch.where(torch.tensor(rng.random(len(y))).to(weight) < weight, own, other)
        self._check(changed, x, "signals")
        self._check(classes, y, "class indices")
        return changed.to(x), classes.to(y)

    def _check(self, found: Any, given: Tensor, what: str) -> None:
        alike = isinstance(found, Tensor) and found.shape == given.shape
        if not (alike and found.is_floating_point() == given.is_floating_point()):
            shown = type(found).__name__
            if isinstance(found, Tensor):
                shown = f"{found.dtype} of shape {tuple(found.shape)}"
            raise InputError(
                f"augment={self.code} must return x or (x, y) like those it is given. Its {what} "
                f"are {shown}, not a tensor of {given.dtype} and shape {tuple(given.shape)}."
                + self.code.where("__call__")
            )
