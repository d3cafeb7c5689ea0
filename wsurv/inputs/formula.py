"""The syntax of formulas, taken apart into pieces of Python code without a look at the data."""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from tokenize import TokenError
from typing import Any

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from wsurv.core.notes import Note, warn
from wsurv.exceptions import DataError, listing

# The code of each factor in a product.
Term = tuple[str, ...]
_SHAPE = "'Surv(time, event) ~ treatment'"
_ALIASES = {"start": "entry", "stop": "time", "exit": "time", "time2": "time"}
# A formula that only adds up names is parsed here, since patsy would take longer to parse it than
# it takes to read the columns.
_NAME = r"[A-Za-z_][A-Za-z_0-9]*"
_PLAIN_SUM = re.compile(rf" *({_NAME}) *~ *((?:{_NAME} *\+ *)*{_NAME}) *")
# Terms of R's survival formulas that name groups of subjects.
GROUPINGS = ("cluster", "frailty", "strata")


def parse_python(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise DataError(
            f"{code!r} in the formula is not a Python expression. Join terms with +, and write "
            "a name with spaces or symbols as Q('the name')."
        ).coded("bad_formula") from None


def survival_parts(formula: Any) -> tuple[str, dict[str, str]]:
    """Return the outcome as written, and the code of any entry, the time, event and treatment."""
    outcome, terms = _sides(formula, _SHAPE, has_intercept=False)
    call = parse_python(outcome)
    if not _is_surv(call):
        message = f"The formula must have the form {_SHAPE}, but starts with {outcome!r}."
        raise DataError(message).coded("bad_formula")
    assert isinstance(call, ast.Call)
    codes = {
        role: ast.get_source_segment(outcome, node) or ""
        for role, node in _surv_arguments(call, outcome).items()
    }
    _warn_of_coding(codes["event"], "To say which value is the event, write status == value.")
    if not terms:
        message = f"The formula needs the treatment after the ~, as in {_SHAPE}."
        raise DataError(message).coded("bad_formula")
    if len(terms) > 1 or len(terms[0]) > 1:
        raise DataError(only_the_treatment(outcome, terms)).coded("only_the_treatment")
    return outcome, codes | {"treatment": terms[0][0]}


def _warn_of_coding(code: str, advice: str) -> None:
    """Warn that a reference or levels in ``C()`` do not say which value is the event or "yes"."""
    match parse_python(code):
        case ast.Call(func=ast.Name(id="C")) as call if len(call.args) + len(call.keywords) > 1:
            finding = "The reference or first level in {column} is not read as 'no' or 'censored'."
            warn(Note("coding_ignored", finding, advice, column=code))


def _surv_arguments(call: ast.Call, outcome: str) -> dict[str, ast.expr]:
    """Match the arguments of ``Surv()`` with their roles, by position or by name."""
    named = {str(keyword.arg): keyword.value for keyword in call.keywords}
    kind = named.pop("type", None)
    if kind is not None and getattr(kind, "value", None) not in ("right", "counting", "mstate"):
        raise DataError(
            f"{outcome} has type={ast.unparse(kind)}, but only right censoring is supported: "
            "Surv(time, event), or Surv(entry, exit, event) with delayed entry."
        ).coded("unsupported")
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
        ).coded("bad_formula")
    nodes = dict(zip(given, [*call.args, *named.values()], strict=True))
    return {role: nodes[role] for role in roles}


def propensity_parts(formula: Any) -> tuple[str, list[Term]]:
    """Return the code of the treatment, and the terms of the confounders."""
    shape = "'treatment ~ age + sex'"
    treatment, terms = _sides(formula, shape)
    if "Surv" in treatment and _is_surv(parse_python(treatment)):
        message = f"A propensity score never sees the outcome. Write it as {shape}."
        raise DataError(message).coded("bad_formula")
    return treatment, terms


def model_parts(formula: Any, role: str, shape: str) -> tuple[str, list[Term]]:
    """Return the code of the left side of a model of adherence or censoring, and its terms."""
    if not isinstance(formula, str) or "~" not in formula.lstrip(" ~"):
        message = f"{role}={_short(str(formula))} must be a formula such as {shape}."
        raise DataError(message).coded("bad_formula")
    # The left side is Python code, which may have a ~ of its own.
    for tilde in re.finditer("~", formula):
        left, right = formula[: tilde.start()].strip(), formula[tilde.end() :]
        with suppress(DataError):
            parse_python(left)
            _warn_of_coding(left, "To say which value means 'yes', write column == value.")
            break
    return left, right_hand_side(right, role)


def right_hand_side(text: str, role: str) -> list[Term]:
    """Return the terms of `text`, without the intercept."""
    if not text.strip():
        message = f"{role} is empty. Give terms such as 'age + sex', or '1' for none."
        raise DataError(message).coded("bad_formula")
    with _syntax(text):
        tree = parse_formula(text)
        if len(tree.args) > 1:
            message = f"{role} takes only the terms after a ~, such as 'age + sex'."
            raise DataError(message).coded("bad_formula")
        return _terms(tree)


def _is_surv(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Surv"


def _sides(formula: Any, shape: str, has_intercept: bool = True) -> tuple[str, list[Term]]:
    if not isinstance(formula, str):
        message = f"formula must be text such as {shape}, not a {type(formula).__name__}."
        raise DataError(message).coded("bad_formula")
    if plain := _PLAIN_SUM.fullmatch(formula):
        return plain[1], [(name,) for name in dict.fromkeys(re.findall(_NAME, plain[2]))]
    with _syntax(formula):
        tree = parse_formula(formula)
        if len(tree.args) != 2 or tree.args[0].type != "PYTHON_EXPR":
            message = f"The formula {_short(formula)} must have the form {shape}."
            raise DataError(message).coded("bad_formula")
        left = tree.args[0].origin.relevant_code().strip()
        return left, _terms(ParseNode("~", None, tree.args[1:], tree.origin), has_intercept)


def _terms(tree: ParseNode, has_intercept: bool = True) -> list[Term]:
    described = patsy.ModelDesc.from_formula(_balanced(tree))
    terms = [tuple(factor.code for factor in term.factors) for term in described.rhs_termlist]
    if has_intercept and () not in terms:
        finding = "The terms {column} remove the intercept, but every model here keeps one."
        advice, written = "Leave out the 0 or the - 1.", _short(tree.origin.code)
        warn(Note("intercept_kept", finding, advice, column=written))
    for code in dict.fromkeys(code for term in terms for code in term if "|" in code):
        _check_bar(code)
    return sorted(filter(None, terms), key=len)


def _check_bar(code: str) -> None:
    """Catch the ``|`` that marks groups in R's formulas. To Python it is a bitwise "or"."""
    match parse_python(code):
        case ast.BinOp(op=ast.BitOr(), left=left, right=right):
            advice = grouping_advice("strata", [ast.unparse(right)])
            if isinstance(left, ast.Constant):
                message = f"Random effects such as ({code}) are not supported.{advice}"
                raise DataError(message).coded("random_effect")
            finding = "In a formula, {column} is a bitwise 'or', and does not name groups."
            confirm = "If you mean 'or', write I({column}).{groups}"
            warn(Note("bar_in_formula", finding, confirm, column=code, groups=advice))


def _balanced(node: ParseNode) -> ParseNode:
    """Regroup long sums in pairs. patsy recurses once per ``+``, and takes quadratic time."""
    summands = []
    while node.type == "+" and len(node.args) == 2:
        summands.append(_balanced(node.args[1]))
        plus, node = node, node.args[0]
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        written = node.origin.relevant_code()
        message = f"In a formula, {written} is not a power. Write I({written})."
        raise DataError(message).coded("bad_formula")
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
        ).coded("bad_formula") from None


def _short(text: str) -> str:
    return repr(text if len(text) <= 120 else text[:117] + "...")


def grouping_advice(function: str, columns: list[str]) -> str:
    """Say what takes the place of R's ``cluster(x)``, ``frailty(x)`` or ``strata(x)``."""
    cluster = f"pass {_cluster(columns)} in its place."
    if function != "strata":
        return f" For matched sets or other dependent subjects, {cluster}"
    return (
        f" For a few large strata, such as sites, add {_crossed(columns)} to the confounders. Only "
        f"for many small ones, such as matched sets, {cluster}"
    )


def _cluster(columns: list[str]) -> str:
    return f"cluster={_column_in(columns[0]) or columns[0]!r}"


def _crossed(columns: list[str]) -> str:
    """Return the term that has a level for each combination of `columns`."""
    return ":".join(f"C({x})" for x in columns)


def only_the_treatment(outcome: str, terms: list[Term]) -> str:
    """Return the error message for a Cox model's formula, with the call to write in its place."""
    groupings = {x[0]: call for x in terms if len(x) == 1 and (call := _grouping(x[0]))}
    unsupported = [x[0] for x in terms if x[0].startswith(("offset(", "tt("))]
    terms = [term for term in terms if term[0] not in (*groupings, *unsupported)] or terms
    treatment = terms[0][0]
    modifiers = list(dict.fromkeys(x for t in terms if treatment in t for x in t if x != treatment))
    # An effect modifier stays among the confounders. Within each of its own levels it is constant,
    # and is dropped there.
    others: dict[tuple[str, ...], str] = {}
    for term in terms:
        if treatment not in term:
            others.setdefault(tuple(_column_in(x) or x for x in term), ":".join(term))
    strata = [columns for function, columns in groupings.values() if function == "strata"]
    confounders = " + ".join([*others.values(), *map(_crossed, strata)])
    arguments = [repr(f"{outcome} ~ {treatment}"), "data"]
    if confounders:
        arguments.append(f"confounders={confounders!r}")
    for _, columns in sorted(x for x in groupings.values() if x[0] != "strata")[:1]:
        arguments.append(_cluster(columns))
    message = f"Only the treatment goes after the ~. If that is {treatment}, "
    if modifiers:
        by = [_column_in(x) or x for x in modifiers]
        message += (
            f"its effect in each level of {listing(tuple(modifiers))}, with a test of interaction, "
            f"comes from from_formula({', '.join(arguments)})"
            f".subgroups({by[0] if len(by) == 1 else by!r}). Curves also need times= there. Group "
            "a measurement first." + ("" if confounders else " Add any confounders=.")
        )
    else:
        message += f"write from_formula({', '.join(arguments)})."
    for columns in strata:
        message += (
            " That adjusts for a few large strata, such as sites. If they are many small matched "
            f"sets, leave out {_crossed(columns)} and pass {_cluster(columns)} in its place."
        )
    if unsupported:
        message += f" Weighting has no place for {listing(tuple(unsupported))}."
    return message


def _grouping(code: str) -> tuple[str, list[str]] | None:
    """Return the function and the code of the arguments of a term such as ``cluster(pair)``."""
    match parse_python(code):
        case ast.Call(func=ast.Name(id=name), args=[_, *_] as args) if name in GROUPINGS:
            return name, list(map(ast.unparse, args))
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
