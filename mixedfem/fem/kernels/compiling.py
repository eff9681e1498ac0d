"""The decorators that compile loops with Numba.

Importing Numba takes a while, so this module and those that use it are imported only when a large problem needs it.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(function: Kernel) -> Kernel:
    """Compile a function, and cache it on disk if there is anywhere to write."""
    kernel = numba.njit(nogil=True, fastmath=True)(function)
    with suppress(RuntimeError):
        kernel.enable_caching()
    return cast(Kernel, kernel)


def inlined(function: Kernel) -> Kernel:
    """Compile a helper into each compiled loop that calls it."""
    return cast(Kernel, numba.njit(forceinline=True, fastmath=True)(function))
