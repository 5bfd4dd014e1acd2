"""loggdet of the 512 × 512 ECG covariance with 256 basis functions, by every method."""

import sys
import timeit
from functools import partial

import numpy as np
from scipy.linalg import blas, cholesky, solve_triangular

from detkit_cy import Design, loggdet, ortho_complement
from detkit_cy.datasets import covariance_matrix, design_matrix
from detkit_cy.perf import Tally

A, X = covariance_matrix(512), design_matrix(512, 256)
Xp = np.empty((512, 256), order="F")
ortho_complement(Xp, X)


def by_hand():
    """LD1 as an expert writes it with SciPy."""
    L = cholesky(A, lower=True, check_finite=False)
    Y = solve_triangular(L, X, lower=True, check_finite=False)
    W = cholesky(blas.dsyrk(1.0, Y, trans=1, lower=1), lower=True, check_finite=False)
    return 2 * (np.log(L.diagonal()).sum() + np.log(W.diagonal()).sum()), 1.0


routes = {
    "SciPy baseline": by_hand,
    "legacy (LD1)": partial(loggdet, A, X, method="legacy"),
    "proj (LD2)": partial(loggdet, A, X, method="proj"),
    "comp (LD3)": partial(loggdet, A, X, method="comp"),
    "comp, Xp given": partial(loggdet, A, X, Xp, method="comp"),
    "elim": partial(loggdet, A, X, method="elim"),
    "auto": partial(loggdet, A, X),
    "auto, Design": partial(loggdet, A, Design(X)),
}

# The routes take turns, so that a busy moment does not fall on one of them.
rounds = [[timeit.timeit(route, number=3) / 3 for route in routes.values()] for _ in range(10)]
seconds = np.min(rounds, axis=0)

print(__doc__, "\nThe last column counts the multiply-adds of the compiled kernels.\n")
print(f"{'':16}{'log gdet':>16}{'sign':>6}{'difference':>12}{'ms':>8}{'speed':>8}{'millions':>10}")
reference, differences = by_hand()[0], []
for (name, route), time in zip(routes.items(), seconds, strict=True):
    with Tally() as tally:
        value, sign = route()
    differences.append(abs(value - reference) if sign == 1 else np.inf)
    print(
        f"{name:16}{value:16.8f}{sign:+6.0f}{differences[-1]:12.0e}{1e3 * time:8.2f}"
        f"{seconds[0] / time:7.2f}x{tally.multiply_adds / 1e6:10.0f}"
    )

if not np.max(differences) < 1e-6:
    sys.exit("\nThe methods disagree.")
print(f"\nThe methods agree to {max(differences):.0e}.")
