"""The user's own words and colours for a study, and its terms and arms in a reader's words."""

import ast
import re
import unicodedata
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# A column of numbers with no more values than this may hold codes.
FEW_LEVELS = 10
_TIMES = " \N{MULTIPLICATION SIGN} "
_LEVEL = re.compile(
    r"(?P<code>[^\[(]+|.*?\)|[^\[]+)\[(?P<coded>[TSDH]\.)?(?P<level>.*)\]", re.DOTALL
)
_ANSWERS = {"yes", "no", "y", "n", "true", "false"}
# Characters to spell out. The first two are forbidden in XML, and the rest reorder nearby text.
_UNSAFE = frozenset("\ufffe\uffff\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")
_POWERS = {2: "squared", 3: "cubed"}
# What each function does to its first argument.
_FUNCTIONS = {
    "log": "log",
    "log2": "log base 2",
    "log10": "log base 10",
    "log1p": "log of 1 more",
    "sqrt": "square root",
    "square": "squared",
    "exp": "exponential",
    "abs": "absolute",
    "center": "centred",
    "standardize": "standardised",
    "scale": "standardised",
    "bs": "spline",
    "cr": "natural spline",
    "cc": "cyclic spline",
}
_OPERATORS: dict[type, str] = {
    ast.Eq: "=",
    ast.NotEq: "\N{NOT EQUAL TO}",
    ast.Lt: "<",
    ast.LtE: "\N{LESS-THAN OR EQUAL TO}",
    ast.Gt: ">",
    ast.GtE: "\N{GREATER-THAN OR EQUAL TO}",
    ast.Add: "+",
    ast.Sub: "\N{MINUS SIGN}",
    ast.Mult: _TIMES.strip(),
    ast.Div: "/",
    ast.Pow: "to the power",
    ast.BitAnd: "and",
    ast.BitOr: "or",
}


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
    # Whether to write terms and arms in words even without labels. It is set for text that people
    # read, and not for tables that programs index by name.
    in_words: bool = False

    def variable(self, name: str) -> str:
        """Return the label of a column, or its name."""
        return self.variables.get(name, name)

    def level(self, name: str, value: Any) -> Any:
        """Return the label of a column's value, or the value."""
        return self.levels.get(name, {}).get(value, value)

    def cause(self, status: str, value: Any) -> Any:
        """Return the label of a cause, or else that of this value of the column `status`."""
        return self.causes.get(value, self.level(status, value))

    def level_in_words(self, name: str, value: Any) -> str:
        """Return the label of a column's value, or the value as text, with Yes for True."""
        return _answer(self.level(name, value))

    def term(self, name: str) -> str:
        """Write a model term in words, as ``Disease: COPD`` for ``cat1[T.COPD]``.

        Without labels for any variable or level, or `in_words`, terms keep patsy's names.
        """
        if not (self.variables or self.levels or self.in_words):
            return name
        if name in self.variables:
            return self._factor(name)
        return _TIMES.join(map(self._factor, factors_of(name)))

    def _factor(self, text: str) -> str:
        parts = _LEVEL.fullmatch(text)
        if parts is None or text in self.variables:
            # A column of 0 and 1 stands for its level 1.
            name = _column(_parsed(text)) or text
            named = self.levels.get(name, {})
            if 1 in named and set(named) <= {0, 1}:
                return f"{self.variable(name)}: {named[1]}"
            return self._expression(text)
        code, level = parts["code"], parts["level"]
        if column := (code if code in self.levels else _column(_parsed(code))):
            value = {"True": True, "False": False}.get(level, level)
            same = (x for x in self.levels.get(column, ()) if level in (str(x), f"{x}.0"))
            return f"{self.variable(column)}: {self.level_in_words(column, next(same, value))}"
        words = self._expression(code)
        if level.isdigit() and not parts["coded"] and not code.startswith("C("):
            return f"{words} term {int(level) + 1}"
        return words if level == "True" else f"{words}: {'No' if level == 'False' else level}"

    def _expression(self, code: str) -> str:
        # Code without a bracket is the name of a column, even if it looks like a sum.
        node = _parsed(code) if "(" in code and code not in self.variables else None
        return self.variable(code) if node is None else self._words(node)

    def _words(self, node: ast.expr, *, nested: bool = False) -> str:
        """Put an expression into words. If `nested` in another, it gets any brackets it needs."""
        if column := _column(node):
            return self.variable(column)
        match node:
            case ast.Constant(value):
                return _answer(value)
            case ast.Call(ast.Name("I" | "C"), [inner, *_]):
                return self._words(inner, nested=nested)
            case ast.Call(ast.Attribute(inner, "isin"), [ast.List(values) | ast.Tuple(values)]):
                text = f"{self._words(inner)}: {' or '.join(self._value(inner, x) for x in values)}"
            case ast.Call(ast.Attribute(inner, "isna" | "isnull"), []):
                text = f"{self._words(inner)} missing"
            case ast.Call(ast.Name(name) | ast.Attribute(_, name), [inner, *_]) if (
                name in _FUNCTIONS
            ):
                text = f"{self._words(inner)}, {_FUNCTIONS[name]}"
            case ast.BinOp(inner, ast.Pow(), ast.Constant(power)) if power in _POWERS:
                text = f"{self._words(inner, nested=True)}, {_POWERS[power]}"  # type: ignore[index]
            case ast.Compare(left, [op], [right]) | ast.BinOp(left, op, right) if (
                type(op) in _OPERATORS
            ):
                first, second = (self._words(x, nested=True) for x in (left, right))
                if isinstance(op, ast.Eq | ast.NotEq):
                    second = self._value(left, right)
                text = f"{first} {_OPERATORS[type(op)]} {second}"
            case ast.UnaryOp(ast.Invert(), inner):
                text = f"not {self._words(inner, nested=True)}"
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), arguments, []):
                return f"{name} of ({', '.join(map(self._words, arguments))})"
            case _:
                return ast.unparse(node)
        return f"({text})" if nested else text

    def _value(self, of: ast.expr, node: ast.expr) -> str:
        """Write what an expression is compared with, by its label if it is a column's value."""
        if isinstance(node, ast.Constant):
            return self.level_in_words(_column(of) or "", node.value)
        return self._words(node, nested=True)


def level_names(variable: str, levels: Sequence[Hashable]) -> list[str]:
    """Name arms or causes for a reader, with their `variable` only if the values say too little.

    Examples
    --------
    >>> level_names("swang1", ["No RHC", "RHC"])
    ['No RHC', 'RHC']
    >>> level_names("Blood group", ["O", "AB"])
    ['Blood group O', 'Blood group AB']
    >>> level_names("Smoker", [False, True])
    ['Smoker: No', 'Smoker: Yes']
    >>> level_names("qsmk", [0, 1])
    ['qsmk = 0', 'qsmk = 1']
    """
    texts = [_answer(x) if isinstance(x, bool | np.bool_) else plain(x) for x in levels]
    if all(text.lower() in _ANSWERS for text in texts):
        link = ": "
    elif not all(isinstance(x, str) and any(map(str.isalpha, x)) for x in levels):
        link = " = "
    elif any(len(text) == 1 and text.isascii() for text in texts):
        link = " "
    else:
        return texts
    return [f"{plain(variable)}{link}{text}" if variable else text for text in texts]


def plain(label: object) -> str:
    """Write a label from the user's data on one line, with control characters spelled out."""
    if isinstance(label, float | np.floating):
        label = float(label)
        if np.isnan(label):
            return "NaN"
        return f"{label:.0f}" if label.is_integer() and abs(label) < 1e15 else f"{label:.6g}"
    text = str(label)
    return text if text.isprintable() else "".join(map(_visible, text))


def _visible(character: str) -> str:
    if character in "\t\n\r\u2028\u2029":
        return " "
    if unicodedata.category(character) in ("Cc", "Cs") or character in _UNSAFE:
        return character.encode("unicode_escape").decode("ascii")
    return character


def _answer(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    return str(value)


def _parsed(code: str) -> ast.expr | None:
    try:
        return ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError):
        return None


def _column(node: ast.expr | None) -> str | None:
    """Return the column that an expression is: bare, with dots, in ``Q()`` or in ``C()``."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
        case ast.Attribute(inner, name) if start := _column(inner):
            return f"{start}.{name}"
        case ast.Call(ast.Name("C"), [inner, *_]):
            return _column(inner)
    return None


def without_levels(term: str) -> list[str]:
    """Return what a term is made of, as ``["g", "age"]`` for ``g[T.10:00]:age``."""
    return [parts["code"] if (parts := _LEVEL.fullmatch(x)) else x for x in factors_of(term)]


def factors_of(term: str) -> Iterator[str]:
    """Split a product at the colons outside any brackets."""
    depth, start = 0, 0
    for place, character in enumerate(term):
        depth += (character in "([") - (character in ")]")
        if character == ":" and depth == 0:
            yield term[start:place]
            start = place + 1
    yield term[start:]
