"""Subclasses of statsmodels classes that offer only what is known to be right for them.

statsmodels has many methods that assume a likelihood, or solve the model their own way, and each
version adds some. So whatever a subclass inherits is refused, unless it is listed.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from wsurv.core.statsmodels_names import unavailable

Class = TypeVar("Class", bound=type)


class _Refused:
    def __init__(self, name: str, reason: str) -> None:
        self.name, self.reason = name, reason

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        raise unavailable(self.name, self.reason)


def inherits_only(names: str, **reasons: str) -> Callable[[Class], Class]:
    """Refuse every public name that a class inherits from statsmodels, except for `names`."""

    def restrict(cls: Class) -> Class:
        ours = [base for base in cls.__mro__ if base.__module__.startswith("wsurv.")]
        for name in set(dir(cls)).difference(names.split(), *map(vars, ours)):
            if not name.startswith("_"):
                reason = reasons.get(
                    name, "statsmodels' version is not known to hold for this fit."
                )
                setattr(cls, name, _Refused(name, reason))
        return cls

    return restrict
