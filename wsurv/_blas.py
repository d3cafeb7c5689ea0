"""Keep BLAS to one thread during a fit.

A lasso path or a bootstrap makes thousands of small matrix products.
Threads gain nothing on them, their number can change the last digit of a sum, and on a busy
machine a fit spends its time waiting for them.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_users = 0
_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS. Also a decorator.

    The limit holds for the whole process, so the first thread in sets it and the last lifts it.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
