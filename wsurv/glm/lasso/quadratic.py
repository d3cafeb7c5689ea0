"""Minimise a quadratic plus a lasso or group-lasso penalty, given its Hessian.

Coordinate descent finds the non-zero terms quickly but crawls where they are nearly collinear.
Whenever it stalls, a Newton step on those terms takes over. Every function here updates `slopes`,
and `gradients` (of the quadratic, at the slopes), in place; both have one row per problem.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve

from wsurv._typing import Bools, Floats, Ints
from wsurv.glm.lasso import kernels

# Coordinate descent on one problem counts as stalled after this many multiplications.
_WORK = 3e8
# Eigenvalues below this share of the largest are rounding error.
_NULL = 1e-14

# A function that is given a mask of the terms whose Hessian rows are needed. It returns all rows
# computed so far, with the shape (Hessian, row, term), and the row of each term, or -1 if it has
# none.
RowSource = Callable[[Bools], tuple[Floats, Ints]]


def solve_lassos(
    source: RowSource,
    gram_of: Ints,
    gradients: Floats,
    slopes: Floats,
    alphas: Floats,
    tolerances: Floats,
    attempts: int,
) -> bool:
    """Solve separate lassos, each as if alone; say whether all met their tolerance."""
    status = np.full(len(slopes), kernels.UNFINISHED)
    wanted = np.zeros(slopes.shape[1], dtype=bool)
    stalls = np.zeros(len(slopes), dtype=int)
    while stalls.max() < attempts:
        grams, row_of = source(wanted)
        kernels.descend(
            grams, row_of, gram_of, gradients, slopes, alphas, tolerances, status, wanted, _WORK
        )
        if not status.any():
            return True
        for r in np.flatnonzero(status == kernels.UNFINISHED):
            stalls[r] += 1
            support = np.flatnonzero(slopes[r])
            rows = grams[gram_of[r], row_of[support]]
            new = _solve_with_signs(
                rows[:, support], gradients[r, support], slopes[r, support], alphas[r]
            )
            gradients[r] += (new - slopes[r, support]) @ rows
            slopes[r, support] = new
    return False


def _solve_with_signs(gram: Floats, gradient: Floats, slopes: Floats, alpha: float) -> Floats:
    """Move to the minimum with the signs held fixed, dropping each slope that reaches zero."""
    slopes = slopes.copy()
    penalized = gradient + alpha * np.sign(slopes)
    while len(kept := np.flatnonzero(slopes)):
        step = -solve_semidefinite(gram[np.ix_(kept, kept)], penalized[kept])
        reach = -step / slopes[kept]
        first = reach.argmax()
        if reach[first] <= 1:
            slopes[kept] += step
            break
        step /= reach[first]
        slopes[kept] += step
        slopes[kept[first]] = 0.0
        penalized += gram[:, kept] @ step
    return slopes


def solve_semidefinite(matrix: Floats, vector: Floats) -> Floats:
    """Solve a symmetric system that may be singular.

    A null direction is ignored if `vector` has only rounding error along it. Otherwise the answer
    goes a very long way in that direction, which is right: the quadratic keeps falling there.
    """
    if not len(vector):
        return vector
    largest = matrix.diagonal().max()
    try:
        factor = np.linalg.cholesky(matrix)
        if factor.diagonal().min() ** 2 > 1e-9 * largest:
            return cho_solve((factor.T, False), vector, check_finite=False)
    except np.linalg.LinAlgError:
        pass
    values, directions = np.linalg.eigh(matrix)
    floor = _NULL * max(values[-1], 1e-100)
    along = vector @ directions
    along[(values < 10 * floor) & (np.abs(along) < 1e-13 + 1e-9 * np.abs(along).max())] = 0.0
    return directions @ (along / np.maximum(values, floor))


def solve_group_lasso(
    grams: Floats, gradients: Floats, slopes: Floats, alpha: float, tolerance: float, attempts: int
) -> None:
    """Solve one group lasso, with a Hessian for each response or one for all."""
    n_responses, n_terms = slopes.shape
    sweeps = int(np.clip(_WORK / max(n_responses * n_terms**2, 1), 3, 50))
    for _ in range(attempts):
        if kernels.descend_groups(grams, gradients, slopes, alpha, tolerance, sweeps):
            return
        _group_newton_step(grams, gradients, slopes, alpha)


def _group_newton_step(grams: Floats, gradients: Floats, slopes: Floats, alpha: float) -> None:
    """Take a damped Newton step on the non-zero groups, where the penalty is smooth.

    A group with norm t and direction u adds ``alpha / t * (I - u u')`` to the Hessian. That is a
    ridge for each response less one rank per term, so Woodbury's identity inverts the whole.
    """
    support = np.flatnonzero(slopes.any(axis=0))
    current, gradient = slopes[:, support], gradients[:, support]
    norms = np.linalg.norm(current, axis=0)
    directions = current / norms
    rows = grams[:, support]
    inverses = np.linalg.inv(rows[:, :, support] + np.diag(alpha / norms))
    step = -_apply(inverses, gradient + alpha * directions)
    coupling = np.diag(norms / alpha) - np.einsum(
        "rj,rjk,rk->jk",
        directions,
        np.broadcast_to(inverses, (len(directions), *inverses.shape[1:])),
        directions,
    )
    radial = solve_semidefinite(coupling, (directions * step).sum(axis=0))
    step += _apply(inverses, directions * radial)

    change = _apply(rows, step)
    linear, curvature = np.vdot(gradient, step), np.vdot(change[:, support], step)
    for size in 0.5 ** np.arange(40):
        new = current + size * step
        # The growth of each norm, written so that it keeps its digits when the step is tiny.
        growth = size * (step * (new + current)).sum(axis=0) / (np.linalg.norm(new, axis=0) + norms)
        if size * linear + size**2 * curvature / 2 + alpha * growth.sum() < 0:
            slopes[:, support] = new
            gradients += size * change
            return


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each row of `vectors` into its own matrix, or into the only one."""
    return (vectors[:, None] @ matrices)[:, 0]
