"""Rules for dropout, alone and within attention. They draw the masks that torch would."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from bistable_dl.models.acceleration.deferred import is_dense, is_like, settled
from bistable_dl.models.acceleration.kernels.attention import attend, attend_by_torch
from bistable_dl.models.acceleration.kernels.calling import take
from bistable_dl.models.acceleration.kernels.dropout import fill_mask, follows_torch
from bistable_dl.models.acceleration.mode import Rule, Shortcuts


def _suits(mode: Shortcuts, x: Tensor, count: int, probability: float) -> bool:
    return (
        is_dense(x)
        # torch draws on one thread too, however many it has.
        and x.is_cpu
        and x.dtype == torch.float32
        and 0 < probability < 1
        and count > 0
        and mode.pays(2 * count, 2_000)
        and follows_torch()
    )


def dropout(
    mode: Shortcuts, input: Any, p: float = 0.5, training: bool = True, inplace: bool = False
) -> Tensor | None:
    if 0 <= p <= 1 and not (training and p):
        return input
    x = settled(input)
    if inplace or not _suits(mode, x, x.numel(), p):
        return None
    return x * fill_mask(torch.empty_like(x), p)


def attention(
    mode: Shortcuts,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor | None:
    if not (
        attn_mask is None
        and not is_causal
        and all(is_like(query, x) and x.dim() == 4 and x.numel() for x in (query, key, value))
        and query.shape[:2] == key.shape[:2]
        and query.shape[3] == key.shape[3]
        and key.shape[:3] == value.shape[:3]
        and take(query)
        and _suits(mode, query, math.prod(query.shape[:3]) * key.shape[2], dropout_p)
    ):
        return None
    scale = query.shape[3] ** -0.5 if scale is None else scale
    mask = fill_mask(query.new_empty(*query.shape[:3], key.shape[2]), dropout_p)
    # A head's keys and values, eight heads abreast, must stay in the first-level cache.
    small = key.shape[2] * key.shape[3] <= 256 and key.shape == value.shape
    return (attend if small else attend_by_torch)(query, key, value, mask, scale)


RULES: dict[Any, Rule] = {
    functional.dropout: dropout,
    functional.scaled_dot_product_attention: attention,
}
