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
_restriction = contextlib.ExitStack()
_users = 0
_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run a ``with`` block, or a decorated function, with BLAS on one thread.

    The setting applies to the whole process, so the first thread to enter makes it, and the last to
    leave undoes it.
    """
    global _users
    with _lock:
        if not _users:
            _restriction.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restriction.close()
