"""The user's own words and colours for the variables, arms and causes of a study."""

import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

# A column as a formula writes it: bare, or in Q("...").
_COLUMN = r"""Q\((?P<quote>['"])(?P<quoted>.*?)(?P=quote)\)|(?P<bare>[^\W\d][\w.]*)"""
_WHOLE = re.compile(rf"(?P<declared>C\(\s*)?(?:{_COLUMN})(?(declared)\s*(?:,.*)?\))")
# Text in quotes is matched only so that it is passed over.
_WITHIN = re.compile(rf"""(?:{_COLUMN})(?![\w.(]|\s*=[^=])|'[^']*'|"[^"]*\"""")
_LEVEL = re.compile(r"(?P<code>[^\[]+|.*?\))\[(?P<coded>T\.)?(?P<level>.*)\]", re.DOTALL)


@dataclass(frozen=True)
class Labels:
    """Each mapping is keyed by the names and values that the data have."""

    variables: Mapping[str, str] = field(default_factory=dict)
    levels: Mapping[str, Mapping[Hashable, str]] = field(default_factory=dict)
    arms: Mapping[Hashable, str] = field(default_factory=dict)
    causes: Mapping[Hashable, str] = field(default_factory=dict)
    colors: Mapping[Hashable, str] = field(default_factory=dict)
    outcome: str | None = None
    time: str | None = None

    def variable(self, name: str) -> str:
        """Return the label of a column, or its name."""
        return self.variables.get(name, name)

    def level(self, name: str, value: Any) -> Any:
        """Return the label of a column's value, or the value."""
        return self.levels.get(name, {}).get(value, value)

    def term(self, name: str) -> str:
        """Write a model term in words, as ``Disease: COPD`` for ``cat1[T.COPD]``.

        Without labels for any variable or level, terms keep patsy's names.
        """
        if not (self.variables or self.levels):
            return name
        if name in self.variables:
            return self._factor(name)
        return " \N{MULTIPLICATION SIGN} ".join(map(self._factor, _factors(name)))

    def _factor(self, text: str) -> str:
        parts = _LEVEL.fullmatch(text)
        if parts is None or text in self.variables:
            # A column of 0 and 1 stands for its level 1.
            name = _column(text) or text
            named = self.levels.get(name, {})
            if 1 in named and set(named) <= {0, 1}:
                return f"{self.variable(name)}: {named[1]}"
            return self._expression(text)
        code, level = parts["code"], parts["level"]
        if column := (code if code in self.levels else _column(code)):
            named = self.levels.get(column, {})
            shown = next((named[x] for x in named if _prints_as(x, level)), level)
            return f"{self.variable(column)}: {shown}"
        if level == "True":
            return self._expression(code)
        if level.isdigit() and not parts["coded"]:
            return f"{self._expression(code)}[{level}]"
        return f"{self._expression(code)}: {level}"

    def _expression(self, code: str) -> str:
        if code in self.variables or "(" not in code:
            return self.variable(code)
        if code.startswith("I(") and code.endswith(")"):
            code = code[2:-1]
        if code.endswith(" ** 2") and (column := _column(code.removesuffix(" ** 2"))):
            return f"{self.variable(column)}, squared"
        if column := _column(code):
            return self.variable(column)
        return _WITHIN.sub(lambda x: self.variables.get(x["quoted"] or x["bare"], x[0]), code)


def _column(code: str) -> str | None:
    """Return the column that `code` is, as it stands or within ``C()``."""
    match = _WHOLE.fullmatch(code)
    return match and (match["quoted"] or match["bare"])


def _factors(term: str) -> Iterator[str]:
    """Split a product at the colons outside any brackets."""
    depth, start = 0, 0
    for place, character in enumerate(term):
        depth += (character in "([") - (character in ")]")
        if character == ":" and depth == 0:
            yield term[start:place]
            start = place + 1
    yield term[start:]


def _prints_as(value: Hashable, text: str) -> bool:
    return text in (str(value), f"{value}.0")
