"""What to write in place of a formula that was meant for a Cox model."""

import ast

from wsurv.exceptions import listing
from wsurv.inputs.formula.code import Term, parse_python

# Terms of R's survival formulas that name groups of subjects.
GROUPINGS = ("cluster", "frailty", "strata")


def grouping_advice(function: str, columns: list[str]) -> str:
    """Say what takes the place of R's ``cluster(x)``, ``frailty(x)`` or ``strata(x)``."""
    advice = (
        f" For matched sets or other dependent subjects, pass cluster={columns[0]!r} in its place."
    )
    if function == "strata":
        term = ":".join(f"C({x})" for x in columns)
        advice += f" For a few large strata, such as sites, add {term} to the confounders."
    return advice


def only_the_treatment(outcome: str, terms: list[Term]) -> str:
    """Turn the right-hand side of a Cox model into the call that asks the same question."""
    groupings = {x[0]: call for x in terms if len(x) == 1 and (call := _grouping(x[0]))}
    terms = [term for term in terms if term[0] not in groupings] or terms
    treatment = terms[0][0]
    modifiers = list(dict.fromkeys(x for t in terms if treatment in t for x in t if x != treatment))
    # A modifier is a confounder of the whole cohort, and drops out within its own levels.
    others: dict[tuple[str, ...], str] = {}
    for term in terms:
        if treatment not in term:
            others.setdefault(tuple(_column_in(x) or x for x in term), ":".join(term))
    confounders = " + ".join(others.values())
    arguments = [repr(f"{outcome} ~ {treatment}"), "data"]
    if confounders:
        arguments.append(f"confounders={confounders!r}")
    # Small strata are matched sets, so they too are clusters; cluster() itself goes first.
    for _, columns in sorted(groupings.values())[:1]:
        arguments.append(f"cluster={columns[0]!r}")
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
