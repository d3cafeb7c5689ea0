"""Work on long arrays a block at a time, so that temporaries stay in the processor's cache."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from wsurv._typing import Floats

# A block of this many numbers stays in the cache while it is worked on.
CACHED = 1 << 16

Formula = TypeVar("Formula", bound=Callable[..., Floats])


def row_blocks(n_rows: int, n_columns: int, cells: int = 1 << 18) -> list[slice]:
    """Cut `n_rows` into slices of about `cells` numbers."""
    size = max(cells // max(n_columns, 1), 1)
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def elementwise(formula: Formula) -> Formula:
    """Evaluate a `formula` of arrays and numbers in blocks, if its first argument is long.

    Each element of the answer must depend only on the same element of each argument.
    """

    @functools.wraps(formula)
    def in_blocks(*arguments: Any) -> Floats:
        if getattr(arguments[0], "size", 1) <= CACHED:
            return formula(*arguments)
        with np.nditer(
            [*arguments, None],
            ["external_loop", "buffered"],
            op_dtypes=cast(Any, [None] * len(arguments) + [float]),
            buffersize=CACHED // 4,
        ) as blocks:
            for *parts, answer in blocks:
                answer[...] = formula(*parts)
            return blocks.operands[-1]

    return cast(Formula, in_blocks)
