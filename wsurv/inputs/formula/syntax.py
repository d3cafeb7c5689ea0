"""The syntax of formulas, taken apart into pieces of Python code."""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from tokenize import TokenError
from typing import Any

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from wsurv.exceptions import DataError
from wsurv.inputs.formula.advice import only_the_treatment
from wsurv.inputs.formula.code import Term, parse_python

_SHAPE = "'Surv(time, event) ~ treatment'"
_ALIASES = {"start": "entry", "stop": "time", "exit": "time", "time2": "time"}
# A mere sum of names needs no patsy, which would take longer than reading their columns.
_NAME = r"[A-Za-z_][A-Za-z_0-9]*"
_PLAIN_SUM = re.compile(rf" *({_NAME}) *~ *((?:{_NAME} *\+ *)*{_NAME}) *")


def survival_parts(formula: Any) -> tuple[str, dict[str, str]]:
    """Return the outcome as written, and the code of any entry, the time, event and treatment."""
    outcome, terms = _sides(formula, _SHAPE)
    call = parse_python(outcome)
    if not _is_surv(call):
        raise DataError(f"The formula must have the form {_SHAPE}, but starts with {outcome!r}.")
    assert isinstance(call, ast.Call)
    codes = {
        role: ast.get_source_segment(outcome, node) or ""
        for role, node in _surv_arguments(call, outcome).items()
    }
    if not terms:
        raise DataError(f"The formula needs the treatment after the ~, as in {_SHAPE}.")
    if len(terms) > 1 or len(terms[0]) > 1:
        raise DataError(only_the_treatment(outcome, terms))
    return outcome, codes | {"treatment": terms[0][0]}


def _surv_arguments(call: ast.Call, outcome: str) -> dict[str, ast.expr]:
    """Match the arguments of ``Surv()`` with their roles, by position or by name."""
    named = {str(keyword.arg): keyword.value for keyword in call.keywords}
    kind = named.pop("type", None)
    if kind is not None and getattr(kind, "value", None) not in ("right", "counting", "mstate"):
        raise DataError(
            f"{outcome} has type={ast.unparse(kind)}, but only right censoring is supported: "
            "Surv(time, event), or Surv(entry, exit, event) with delayed entry."
        )
    # In R, time is the entry where time2 is the exit.
    aliases = _ALIASES | ({"time": "entry"} if "time2" in named else {})
    given = [aliases.get(name, name) for name in named]
    roles = ["entry", "time", "event"] if len(call.args) + len(named) > 2 else ["time", "event"]
    by_position = [role for role in roles if role != "entry" or role not in given]
    given = by_position[: len(call.args)] + given
    if sorted(given) != sorted(roles) or len(call.args) > len(by_position):
        raise DataError(
            f"{outcome} must have a time and an event, as in {_SHAPE}, or with delayed entry be "
            "Surv(entry, exit, event)."
        )
    nodes = dict(zip(given, [*call.args, *named.values()], strict=True))
    return {role: nodes[role] for role in roles}


def propensity_parts(formula: Any) -> tuple[str, list[Term]]:
    """Return the code of the treatment, and the terms of the confounders."""
    shape = "'treatment ~ age + sex'"
    treatment, terms = _sides(formula, shape)
    if "Surv" in treatment and _is_surv(parse_python(treatment)):
        raise DataError(f"A propensity score never sees the outcome. Write it as {shape}.")
    return treatment, terms


def model_parts(formula: Any, role: str, shape: str) -> tuple[str, list[Term]]:
    """Return the code of the left side of a model of adherence or censoring, and its terms."""
    if not isinstance(formula, str) or "~" not in formula.lstrip(" ~"):
        raise DataError(f"{role}={_short(str(formula))} must be a formula such as {shape}.")
    # The left side is Python code, which may have a ~ of its own.
    for tilde in re.finditer("~", formula):
        left, right = formula[: tilde.start()].strip(), formula[tilde.end() :]
        with suppress(DataError):
            parse_python(left)
            break
    return left, right_hand_side(right, role)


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
    if plain := _PLAIN_SUM.fullmatch(formula):
        return plain[1], [(name,) for name in dict.fromkeys(re.findall(_NAME, plain[2]))]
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
