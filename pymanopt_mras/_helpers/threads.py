"""Hold BLAS to one thread unless the products are large: on a busy machine, more only wait."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

_LARGE = 5e9  # multiplications in one product, from which BLAS threads pay


@cache
def _threadpools() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads(multiplications: float = 0) -> AbstractContextManager:
    """The limit for work whose largest product takes so many multiplications."""
    if multiplications > _LARGE:
        return nullcontext()
    return _threadpools().limit(limits=1, user_api="blas")
