"""The syntax of formulas, taken apart into pieces of Python code."""

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import Any

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from wsurv.exceptions import DataError
from wsurv.inputs.names import GROUPINGS, grouping_advice, parse_python

# The code of each factor in a product.
Term = tuple[str, ...]

_SHAPE = "'Surv(time, event) ~ treatment'"


def survival_parts(formula: Any) -> tuple[str, str, str, str]:
    """Return the outcome as written, and the code of the time, event and treatment."""
    outcome, terms = _sides(formula, _SHAPE)
    call = parse_python(outcome)
    if not _is_surv(call):
        raise DataError(f"The formula must have the form {_SHAPE}, but starts with {outcome!r}.")
    assert isinstance(call, ast.Call)
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    if len(call.args) > 2 or named.keys() & {"time2", "start", "stop"}:
        raise DataError(
            f"{outcome} has a start and a stop time, but delayed entry and time-varying rows are "
            "not supported. With one row per subject, followed from the start of treatment, "
            "write Surv(stop - start, event)."
        )
    parts = dict(zip(("time", "event"), call.args, strict=False))
    if parts.keys() & named.keys() or parts.keys() | named.keys() != {"time", "event"}:
        raise DataError(f"{outcome} must have a time and an event, as in {_SHAPE}.")
    time, event = (
        ast.get_source_segment(outcome, named.get(role) or parts[role]) or ""
        for role in ("time", "event")
    )
    if not terms:
        raise DataError(f"The formula needs the treatment after the ~, as in {_SHAPE}.")
    if len(terms) > 1 or len(terms[0]) > 1:
        raise DataError(_only_the_treatment(outcome, terms))
    return outcome, time, event, terms[0][0]


def _only_the_treatment(outcome: str, terms: list[Term]) -> str:
    """Turn the right-hand side of a Cox model into the call that asks the same question."""
    groupings = {x[0]: call for x in terms if len(x) == 1 and (call := _grouping(x[0]))}
    terms = [term for term in terms if term[0] not in groupings] or terms
    treatment = terms[0][0]
    modifiers = list(dict.fromkeys(x for t in terms if treatment in t for x in t if x != treatment))
    # A modifier is constant within each of its levels.
    constant = [_column_in(x) or x for x in modifiers[:1]]
    others = [[x for x in term if (_column_in(x) or x) not in constant] for term in terms]
    confounders = " + ".join(dict.fromkeys(":".join(x) for x in others if x and treatment not in x))
    arguments = [repr(f"{outcome} ~ {treatment}"), "data"]
    if confounders:
        arguments.append(f"confounders={confounders!r}")
    # Small strata are matched sets, so they too are clusters; cluster() itself goes first.
    for _, columns in sorted(groupings.values())[:1]:
        arguments.append(f"cluster={columns[0]!r}")
    message = f"Only the treatment goes after the ~. If that is {treatment}, "
    if modifiers:
        column = _column_in(modifiers[0])
        values = f"data[{column!r}]" if column else "group"
        message += (
            f"its effect in each level of {modifiers[0]} comes from a fit of its own: "
            f"{{level: from_formula({', '.join(arguments)}, subset={values} == level).fit() for "
            f"level in {values}.dropna().unique()}}. Group a measurement first."
            + ("" if column else f" Here group stands for the values of {modifiers[0]}.")
            + "".join(f" Do the same for {x}." for x in modifiers[1:4])
            + ("" if confounders else " Add any confounders=.")
        )
    else:
        message += f"write from_formula({', '.join(arguments)})."
    for function, columns in groupings.values():
        if function == "strata":
            message += f" As to strata({', '.join(columns)}):{grouping_advice(function, columns)}"
    return message


def _grouping(code: str) -> tuple[str, list[str]] | None:
    """Return the function and the columns of a term such as ``cluster(pair)``."""
    match parse_python(code):
        case ast.Call(func=ast.Name(id=name), args=[_, *_] as args) if name in GROUPINGS:
            return name, [_column_in(code) or code for code in map(ast.unparse, args)]
    return None


def _column_in(code: str) -> str | None:
    """Return the column that `code` names, bare or within ``Q()``, ``C()`` or ``factor()``."""
    match parse_python(code):
        case ast.Name() | ast.Attribute():
            return code
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
        case ast.Call(func=ast.Name(id="C" | "factor"), args=[inner, *_]):
            return _column_in(ast.unparse(inner))
    return None


def propensity_parts(formula: Any) -> tuple[str, list[Term]]:
    """Return the code of the treatment, and the terms of the confounders."""
    shape = "'treatment ~ age + sex'"
    treatment, terms = _sides(formula, shape)
    if "Surv" in treatment and _is_surv(parse_python(treatment)):
        raise DataError(f"A propensity score never sees the outcome. Write it as {shape}.")
    return treatment, terms


def right_hand_side(text: str, role: str) -> list[Term]:
    """Return the terms of `text`, without the intercept."""
    if not text.strip():
        raise DataError(f"{role} is empty. Give terms such as 'age + sex', or '1' for none.")
    with _syntax(text):
        tree = parse_formula(text)
        if len(tree.args) > 1:
            raise DataError(f"{role} takes only the terms after a ~, such as 'age + sex'.")
        return _terms(tree)


def _is_surv(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Surv"


def _sides(formula: Any, shape: str) -> tuple[str, list[Term]]:
    if not isinstance(formula, str):
        raise DataError(f"formula must be text such as {shape}, not a {type(formula).__name__}.")
    with _syntax(formula):
        tree = parse_formula(formula)
        if len(tree.args) != 2 or tree.args[0].type != "PYTHON_EXPR":
            raise DataError(f"The formula {_short(formula)} must have the form {shape}.")
        left = tree.args[0].origin.relevant_code().strip()
        return left, _terms(ParseNode("~", None, tree.args[1:], tree.origin))


def _terms(tree: ParseNode) -> list[Term]:
    described = patsy.ModelDesc.from_formula(_balanced(tree))
    terms = [tuple(factor.code for factor in term.factors) for term in described.rhs_termlist]
    return sorted(filter(None, terms), key=len)


def _balanced(node: ParseNode) -> ParseNode:
    """Regroup long sums in pairs. patsy recurses once per ``+``, and takes quadratic time."""
    summands = []
    while node.type == "+" and len(node.args) == 2:
        summands.append(_balanced(node.args[1]))
        plus, node = node, node.args[0]
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        written = node.origin.relevant_code()
        raise DataError(f"In a formula, {written} is not a power. Write I({written}).")
    node = ParseNode(node.type, node.token, [_balanced(x) for x in node.args], node.origin)
    level = [node, *reversed(summands)]
    while len(level) > 1:
        pairs = [level[j : j + 2] for j in range(0, len(level), 2)]
        level = [ParseNode("+", plus.token, x, plus.origin) if x[1:] else x[0] for x in pairs]
    return level[0]


@contextmanager
def _syntax(text: str) -> Iterator[None]:
    try:
        yield
    except (patsy.PatsyError, SyntaxError, TokenError, RecursionError, AssertionError) as error:
        cause = getattr(error, "message", None) or str(error) or "invalid syntax"
        raise DataError(
            f"The formula {_short(text)} cannot be read: {cause}. Write a name with spaces or "
            "symbols as Q('the name'), and arithmetic inside I()."
        ) from None


def _short(text: str) -> str:
    return repr(text if len(text) <= 120 else text[:117] + "...")
