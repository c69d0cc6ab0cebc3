"""Results on disk, and what is made of them: scores, comparisons, pages and W&B runs."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
