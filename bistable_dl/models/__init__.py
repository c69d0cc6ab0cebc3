"""Networks and classical pipelines. Their training is in ``bistable_dl.training``."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
