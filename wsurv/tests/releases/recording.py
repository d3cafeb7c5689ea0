"""Describes a release's interface and results in JSON.

A case is a call that makes results, with the questions put to them. Both are written as a user
would type them, so that a failure can be pasted into a console.
"""

import functools
import inspect
import json
import operator
from dataclasses import dataclass

import numpy as np
import pandas as pd

import wsurv

# Sentences may be reworded, so only the presence of these columns is held.
PROSE = {"advice", "assumes", "detail", "note"}
# What the allowances for few events, few clusters and few left at risk may move.
LIMITS = {"lower", "upper", "pvalue", "statistic", "[0.025", "0.975]", "P>|z|", "P>|t|"}
# Of a longer table, about this many evenly spaced rows are held.
MOST_ROWS = 16


def pooled(call):
    """Return the call that pools `call` over three imputations."""
    imputed = call.replace("(", "(imputation=i, ", 1).replace(", )", ")")
    return f"wsurv.pool([{imputed} for i in range(3)])"


def asked(*texts):
    """Split questions that are written with semicolons between them."""
    return [question.strip() for text in texts for question in text.split(";")]


def plain(value):
    """Return a number, label or collection of them as JSON has it."""
    if isinstance(value, dict):
        return [plain(item) for item in value.items()]
    if isinstance(value, list | tuple | np.ndarray | pd.Index | pd.Series):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return float(f"{value:.9g}")
    return value if value is None or isinstance(value, int | str) else str(value)


def describe_table(table, omit):
    """Map "layout" to the labels of rows, and each column's name to its dtype's kind and values."""
    rows = table.iloc[:: -(-len(table) // MOST_ROWS) or 1]
    layout = {
        "rows": len(table),
        "index": plain(rows.index),
        "index names": plain(table.index.names),
        "heading": plain(table.columns.names),
    }
    columns = {
        str(plain(name)): [column.dtype.kind, None if name in omit else plain(column)]
        for name, column in rows.items()
    }
    return {"layout": layout, "columns": columns}


def describe(answer, omit):
    """Map the name of each part of an answer to a table's description, or to a plain value."""
    if isinstance(answer, pd.DataFrame):
        return {"table": describe_table(answer, omit)}
    if isinstance(answer, pd.Series):
        return {"series": describe_table(answer.to_frame(), omit)}
    if isinstance(answer, np.ndarray):
        return {"array": describe_table(pd.DataFrame(answer.reshape(len(answer), -1)), omit)}
    if hasattr(answer, "tables"):
        return {f"tables[{i}]": describe_table(x, omit) for i, x in enumerate(answer.tables)}
    if hasattr(answer, "pvalue"):
        test = {
            x: plain(getattr(answer, x)) for x in ("statistic", "df", "pvalue") if x not in omit
        }
        return test | (describe(answer.table, omit) if hasattr(answer, "table") else {})
    return {"value": plain(answer)}


def parameters(function):
    """Return a signature as text, with defaults and without annotations."""
    found = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in found]))


def member(thing, name):
    """Return the parameters of a method, or None for an attribute, which is not computed."""
    if isinstance(inspect.getattr_static(thing, name, None), property | functools.cached_property):
        return None
    value = getattr(thing, name)
    return parameters(value) if inspect.isroutine(value) else None


@dataclass(frozen=True)
class Release:
    """What is recorded of a release.

    Calls may use `names`. `classes` maps each class to a call that returns one of its kind, and
    `not_public` lists the members that the API page left out. `cases` and `without_limits` map
    calls to questions. Of the latter, the columns in LIMITS must only be there.
    """

    commit: str
    names: dict
    functions: list
    classes: dict
    not_public: list
    cases: dict
    without_limits: dict

    @property
    def questions(self):
        return self.cases | self.without_limits

    def lists(self, name, member):
        """Say whether the API page listed this member of the class `name`."""
        return member not in self.not_public and f"{name}.{member}" not in self.not_public

    def call(self, text):
        return eval(text, dict(self.names))

    def answers(self, case):
        """Map each question of a case to the description of its answer."""
        names = self.names | {"results": self.call(case)}
        omit = PROSE | LIMITS if case in self.without_limits else PROSE
        described = {}
        for question in self.questions[case]:
            try:
                described[question] = describe(eval(f"results.{question}", names), omit)
            except Exception as error:
                error.add_note(f"In {case}.{question}")
                raise
        return described

    def interface(self):
        names = {"wsurv": {x: parameters(operator.attrgetter(x)(wsurv)) for x in self.functions}}
        for name, call in self.classes.items():
            thing = self.call(call)
            public = [x for x in dir(thing) if not x.startswith("_") and self.lists(name, x)]
            # Pooled results list some members only to refuse them.
            names[name] = {x: member(thing, x) for x in public if hasattr(thing, x)}
        return names

    def record(self):
        record = {"exports": wsurv.__all__, "interface": self.interface()}
        record |= {x: self.answers(x) for x in self.questions}
        compact = functools.partial(json.dumps, separators=(",", ":"))
        return "{" + ",\n".join(f"{compact(k)}:{compact(v)}" for k, v in record.items()) + "}"
