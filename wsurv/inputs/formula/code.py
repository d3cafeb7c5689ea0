"""The Python code within a formula."""

import ast

from wsurv.exceptions import DataError

# The code of each factor in a product.
Term = tuple[str, ...]


def parse_python(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise DataError(
            f"{code!r} in the formula is not a Python expression. Join terms with +, and write "
            "a name with spaces or symbols as Q('the name')."
        ) from None
