"""Columns of the trial table as tensors, for networks that take more than the signals."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import pandas as pd
import torch
from torch import Tensor, nn

from bistable_dl.errors import InputError, check_choice, listing
from bistable_dl.trials import natural_key

Value = TypeVar("Value")
_TYPES = {"integer": torch.int64, "real": torch.float32}


class Columns:
    """``codes`` has, for each column, ``integer``, ``real`` or the training trials' texts."""

    def __init__(self, codes: Mapping[str, Any]) -> None:
        self.codes = dict(codes)

    @classmethod
    def fit(cls, table: pd.DataFrame, names: Sequence[str]) -> Self:
        codes: dict[str, Any] = {}
        for name in names:
            check_choice("model.columns", name, table.columns)
            if _is_the_label(table, name):
                raise InputError(
                    f"model.columns: {name} is the class under another name, and would hand the "
                    "network each test trial's answer."
                )
            if table[name].dtype.kind in "fiub":
                codes[name] = "real" if table[name].dtype.kind == "f" else "integer"
            else:
                codes[name] = sorted(set(map(str, table[name])), key=natural_key)
        return cls(codes)

    def __call__(self, table: pd.DataFrame) -> dict[str, Tensor]:
        """Return a ``(trials,)`` tensor a column. Text becomes its index, and -1 if unseen."""
        if missing := [name for name in self.codes if name not in table]:
            raise InputError(f"The network takes {listing(missing)}, which these trials lack.")
        tensors = {}
        for name, code in self.codes.items():
            if isinstance(code, str):
                tensors[name] = torch.tensor(table[name].to_numpy(), dtype=_TYPES[code])
            else:
                indices = pd.Index(code, dtype=object).get_indexer([*map(str, table[name])])
                tensors[name] = torch.tensor(indices, dtype=torch.int64)
        return tensors

    def zeros(self, count: int) -> dict[str, Tensor]:
        kinds = {name: code == "real" for name, code in self.codes.items()}
        return {
            n: torch.zeros(count, dtype=torch.float32 if x else torch.int64)
            for n, x in kinds.items()
        }


def _is_the_label(table: pd.DataFrame, name: str) -> bool:
    pairs = len(set(zip(map(str, table[name]), table["label"], strict=True)))
    # Subjects may each have one class, as patients and controls do; a new one is then unseen.
    return name != "subject" and pairs == table[name].nunique() == table["label"].nunique() > 1


def keywords_for(network: nn.Module, columns: Mapping[str, Value]) -> dict[str, Value]:
    """Return the columns that ``forward`` takes. A training step may use others as well."""
    if not columns:
        return {}
    parameters = inspect.signature(network.forward).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: values for name, values in columns.items() if takes_any or name in parameters}
