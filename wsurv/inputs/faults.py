"""Several faults in one call, reported together."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self, TypeVar

from wsurv.exceptions import DataError

Value = TypeVar("Value")
_BULLET = "\n- "
_MOST_SHOWN = 12


class Faults:
    """A block whose independent steps each get their turn before any `DataError` is raised."""

    def __init__(self) -> None:
        self.errors: list[DataError] = []

    @contextmanager
    def step(self) -> Iterator[None]:
        """Run one step, and keep its error for later."""
        try:
            yield
        except DataError as error:
            self.errors.append(error)

    def each(self, read: Callable[[Any], Value], keys: Iterable[Any]) -> dict[Any, Value]:
        """Return ``read(key)`` for each of `keys` where that succeeds."""
        values = {}
        for key in keys:
            with self.step():
                values[key] = read(key)
        return values

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if not self.errors or not isinstance(error, DataError | None):
            return
        texts = [str(each) for each in (*self.errors, error) if each is not None]
        # An error from an inner block is a list already.
        found = list(dict.fromkeys(x for text in texts for x in text.split(_BULLET)[1:] or [text]))
        if len(found) == 1:
            raise self.errors[0]
        more = [f"And {len(found) - _MOST_SHOWN:,} more."] * (len(found) > _MOST_SHOWN)
        lines = ["There are several things to correct:", *found[:_MOST_SHOWN], *more]
        raise DataError(_BULLET.join(lines)) from None
