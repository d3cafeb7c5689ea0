"""Keep BLAS to one thread during a fit.

A path makes thousands of small matrix products. Threads gain nothing on them, and on a busy
machine waiting for the threads makes a fit more than ten times slower.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_users = 0


@functools.cache
def _controller() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS, if threadpoolctl is installed. Also a decorator.

    The limit holds for the whole process, so the first thread in sets it and the last lifts it.
    """
    global _users
    with _lock:
        if not _users and _controller() is not None:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
