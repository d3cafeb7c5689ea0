"""Collect each thread's own wsurv warnings.

`warnings.catch_warnings` changes state that all threads share, so two runs on a threaded backend
would record each other's warnings. Here the threads share one hook, which the first to arrive
installs and the last to leave removes. It removes only what it added: to put a saved list of
filters back could revive one that another thread had set for a moment.
"""

import contextlib
import contextvars
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from wsurv.exceptions import WsurvWarning

_messages: contextvars.ContextVar[list[str]] = contextvars.ContextVar("messages")
_lock = threading.Lock()
_hook = contextlib.ExitStack()
_listeners = 0
_ANY_MESSAGE = "(?#wsurv simulation)"


@contextlib.contextmanager
def captured_warnings() -> Iterator[list[str]]:
    """Yield a list that receives the text of each `WsurvWarning`; other warnings pass."""
    global _listeners
    messages: list[str] = []
    with _lock:
        if not _listeners:
            _install()
        _listeners += 1
    token = _messages.set(messages)
    try:
        yield messages
    finally:
        _messages.reset(token)
        with _lock:
            _listeners -= 1
            if not _listeners:
                _hook.close()


def _install() -> None:
    show = warnings.showwarning

    def route(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        messages = _messages.get(None)
        if messages is not None and issubclass(category, WsurvWarning):
            messages.append(str(message))
        else:
            show(message, category, *args, **kwargs)

    # The pattern matches every message, and tells this filter from one of the user's.
    warnings.filterwarnings("always", _ANY_MESSAGE, WsurvWarning)
    warnings.showwarning = route
    _hook.callback(_remove, show)


def _remove(show: Any) -> None:
    warnings.showwarning = show
    filters: Any = warnings.filters
    filters[:] = [x for x in filters if getattr(x[1], "pattern", None) != _ANY_MESSAGE]
