"""Which members of a class are public: those that its docstrings describe.

A method or property is public if it has a docstring without ``:meta private:``. Any other attribute
is public if the class's docstring lists it under "Attributes". The API pages and tab completion
both take their names from ``dir``, which shows only these. Internal members can still be used,
as in pandas.
"""

import inspect
import re
import sys
from abc import ABCMeta
from collections.abc import Iterable


def _is_documented(owner: type, name: str) -> bool:
    member = getattr(owner, name, None)
    is_code = callable(member) or hasattr(member, "__get__")
    if is_code and (docstring := inspect.getdoc(member)):
        return ":meta private:" not in docstring
    attributes = (inspect.getdoc(owner) or "").partition("Attributes\n---")[2]
    return re.search(rf"^{name} : ", attributes, re.MULTILINE) is not None


def _shown(owner: type, names: Iterable[str]) -> list[str]:
    # Under python -OO there are no docstrings to go by.
    public = (
        x for x in names if x[0] != "_" and (sys.flags.optimize > 1 or _is_documented(owner, x))
    )
    return [*public, *(name for name in names if name.startswith("__"))]


class _PublicType(ABCMeta):
    def __dir__(cls) -> list[str]:
        return _shown(cls, super().__dir__())


class Public(metaclass=_PublicType):
    """A class of the API pages. It and its instances list only their public members."""

    def __dir__(self) -> list[str]:
        return _shown(type(self), super().__dir__())
