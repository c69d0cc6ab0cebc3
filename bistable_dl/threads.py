"""One thread for BLAS and OpenMP, whose rounding would otherwise follow the number of cores."""

import functools
import sys
from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.lru_cache(maxsize=1)
def _pools(n_modules: int) -> ThreadpoolController:
    """Finding the pools takes milliseconds, and new ones arrive only with an import."""
    return ThreadpoolController()


def one_thread(user_api: str | None = None) -> AbstractContextManager[Any]:
    """Hold the loaded libraries to one thread: all, or those of ``"blas"`` or ``"openmp"``."""
    limit: AbstractContextManager[Any] = _pools(len(sys.modules)).limit(limits=1, user_api=user_api)
    return limit
