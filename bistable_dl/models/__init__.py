"""Networks and classical pipelines. Their training is in ``bistable_dl.training``."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from bistable_dl.models.eegnet_fast import FastEEGNet as FastEEGNet
    from bistable_dl.models.rms import RMSMLP as RMSMLP

__getattr__, __dir__, __all__ = lazy_exports(
    __name__, {"eegnet_fast": ["FastEEGNet"], "rms": ["RMSMLP"]}
)
