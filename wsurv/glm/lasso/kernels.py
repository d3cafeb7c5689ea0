"""The compiled inner loops.

They use scalar loops only and do not call each other, which keeps the first compilation short. Each
call releases the GIL, and returns after a bounded amount of work so that Ctrl-C can stop a fit.
"""

import contextlib
import functools
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from wsurv._typing import Bools, Floats, Ints

SOLVED, UNFINISHED, NEEDS_ROWS = 0, 1, 2
# The errors that numba's cache can raise, if its directory is read-only or its files are damaged.
_CACHE_ERRORS = (
    *(OSError, RuntimeError, EOFError, pickle.PickleError),
    *(ValueError, TypeError, LookupError, AttributeError, ImportError, OverflowError),
)


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` at its first call, and cache it on disk where that is possible."""
    kernel: Any = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal kernel
        # A kernel raises no errors of its own. So any error comes from the cache, before the kernel
        # has changed its arguments, and it is safe to call again.
        if kernel is not None:
            with contextlib.suppress(*_CACHE_ERRORS):
                return kernel(*arguments)
        import numba

        jit = functools.partial(numba.njit, function, nogil=True, error_model="numpy")
        # Try the cache, then rebuild it in case it is damaged. If both fail, compile without it.
        for damaged in (False, True):
            with contextlib.suppress(*_CACHE_ERRORS):
                kernel = jit(cache=True)
                if damaged:
                    kernel.recompile()
                return kernel(*arguments)
        kernel = jit()
        return kernel(*arguments)

    return call


@_compiled
def descend(
    grams: Floats,
    row_of: Ints,
    gram_of: Ints,
    gradients: Floats,
    slopes: Floats,
    alphas: Floats,
    tolerances: Floats,
    status: Ints,
    wanted: Bools,
    work: float,
) -> None:
    """Run coordinate descent on each quadratic lasso problem whose status is not SOLVED.

    Problem r has the Hessian ``grams[gram_of[r]]``, in which term j has the row ``row_of[j]``.
    Its rows of `slopes` and `gradients` are updated in place. It alternates between a check of
    all terms and sweeps over a compact copy of the non-zero and violating ones. It stops with
    NEEDS_ROWS, marking `wanted`, if one of these has a negative `row_of`; calling again then
    takes the same steps as if the row had been there. It stops with UNFINISHED when sweeps have
    cost as much as a few factorisations would, or `work` multiplications.
    """
    n_terms = slopes.shape[1]
    active = np.empty(n_terms, np.uint64)
    value, derivative, inverse = np.empty(n_terms), np.empty(n_terms), np.empty(n_terms)
    block = np.empty(0)
    for r in range(len(status)):
        if status[r] == SOLVED:
            continue
        gram, gradient, slope = grams[gram_of[r]], gradients[r], slopes[r]
        alpha, tolerance = alphas[r], tolerances[r]
        status[r] = UNFINISHED
        for _ in range(50):
            size, worst = 0, 0.0
            for j in range(n_terms):
                if slope[j] != 0.0:
                    excess = abs(gradient[j] + (alpha if slope[j] > 0.0 else -alpha))
                else:
                    excess = abs(gradient[j]) - alpha
                    if excess <= tolerance:
                        continue
                if not excess <= worst:
                    worst = excess
                active[size] = j
                size += 1
                if row_of[j] < 0:
                    wanted[j] = True
                    status[r] = NEEDS_ROWS
            if worst <= tolerance:
                status[r] = SOLVED
            if status[r] != UNFINISHED:
                break

            if len(block) < size * size:
                block = np.empty(size * size)
            for a in range(size):
                source, row = gram[row_of[active[a]]], block[a * size : (a + 1) * size]
                for b in range(size):
                    row[b] = source[active[b]]
                value[a], derivative[a] = slope[active[a]], gradient[active[a]]
                inverse[a] = 1.0 / row[a] if row[a] > 0.0 else 0.0

            sweeps, settled = 0, False
            while not settled and sweeps < 100 + 2 * size and sweeps * size * size < work:
                sweeps += 1
                settled = True
                for a in range(size):
                    free, cut = value[a] - derivative[a] * inverse[a], alpha * inverse[a]
                    new = free - cut if free > cut else free + cut if free < -cut else 0.0
                    change = new - value[a]
                    loses_sign = value[a] != 0.0 and new * value[a] <= 0.0
                    if abs(change) > 0.5 * tolerance * inverse[a] or loses_sign:
                        settled = False
                        # If convergence is slow, go half as far again. The objective still falls.
                        if sweeps > 5 and new * value[a] > 0.0 and (new + 0.5 * change) * new > 0.0:
                            new += 0.5 * change
                            change = new - value[a]
                        value[a] = new
                        row = block[a * size : (a + 1) * size]
                        for b in range(size):
                            derivative[b] += change * row[b]

            for a in range(size):
                change = value[a] - slope[active[a]]
                if change != 0.0:
                    slope[active[a]] = value[a]
                    source = gram[row_of[active[a]]]
                    for j in range(n_terms):
                        gradient[j] += change * source[j]
            if not settled:
                break


@_compiled
def descend_groups(
    grams: Floats, gradients: Floats, slopes: Floats, alpha: float, tolerance: float, sweeps: int
) -> bool:
    """Run block coordinate descent on a quadratic group lasso; say whether it converged.

    `grams` holds one Hessian per response, or one for all. With curvatures h, the best slopes of
    a term are ``z t / (h t + alpha)``, where z is minus the gradient at zero slopes and their
    norm t solves ``|z / (h t + alpha)| = 1``. Newton's method reaches t from below.
    """
    n_responses, n_terms = slopes.shape
    stride = 1 if len(grams) > 1 else 0
    z, curvature = np.empty(n_responses), np.empty(n_responses)
    for _ in range(sweeps):
        settled = True
        for j in range(n_terms):
            size = 0.0
            for r in range(n_responses):
                size += slopes[r, j] * slopes[r, j]
            ridge = alpha / np.sqrt(size) if size > 0.0 else 0.0
            excess = 0.0
            for r in range(n_responses):
                residual = gradients[r, j] + ridge * slopes[r, j]
                excess += residual * residual
            if np.sqrt(excess) <= (tolerance if size > 0.0 else tolerance + alpha):
                continue
            settled = False

            strength, steepest = 0.0, 0.0
            for r in range(n_responses):
                curvature[r] = grams[r * stride, j, j]
                z[r] = curvature[r] * slopes[r, j] - gradients[r, j]
                strength += z[r] * z[r]
                if curvature[r] > steepest:
                    steepest = curvature[r]
            norm = (np.sqrt(strength) - alpha) / steepest
            if norm < 0.0:
                norm = 0.0
            for _ in range(50 * stride if norm > 0.0 else 0):
                total, derivative = 0.0, 0.0
                for r in range(n_responses):
                    shrink = 1.0 / (curvature[r] * norm + alpha)
                    share = z[r] * z[r] * shrink * shrink
                    total += share
                    derivative += share * curvature[r] * shrink
                step = total * (np.sqrt(total) - 1.0) / derivative
                norm += step
                if step <= 1e-9 * norm:
                    break

            for r in range(n_responses):
                new = z[r] * norm / (curvature[r] * norm + alpha)
                change = new - slopes[r, j]
                slopes[r, j] = new
                row, gradient = grams[r * stride, j], gradients[r]
                for b in range(n_terms):
                    gradient[b] += change * row[b]
        if settled:
            return True
    return False


@_compiled
def sparse_products(
    term_starts: Ints,
    subjects: Ints,
    term_values: Floats,
    subject_starts: Ints,
    terms: Ints,
    subject_values: Floats,
    cursors: Ints,
    ends: Ints,
    weights: Floats,
    stop: int,
    lower: bool,
    products: Floats,
) -> None:
    """Add the next subjects, up to `stop`, to ``products = left @ diag(weights) @ right.T``.

    The first three arrays are `left` compressed by term and the next three are `right` compressed
    by subject, both with sorted indices. `cursors` holds each term's next entry, and `ends` where
    each subject's entries end. With `lower`, left is right and `ends` starts at each subject's
    first entry and advances, which leaves out the upper triangle.
    """
    one = np.uint64(1)
    for j in range(len(products)):
        row, entry = products[j], cursors[j]
        while entry < term_starts[j + 1] and subjects[entry] < stop:
            subject = subjects[entry]
            if lower:
                ends[subject] += one
            factor = weights[subject] * term_values[entry]
            if factor != 0.0:
                for other in range(subject_starts[subject], ends[subject]):
                    row[terms[other]] += factor * subject_values[other]
            entry += one
        cursors[j] = entry
