"""Errors in log gdet on hard problems, beside the peers: python benchmarks/accuracy.py"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from detkit_cy import Design, loggdet

from peers import detkit_peers, numpy_ld1, scipy_ld1
from timing import environment, verdict

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.precise import precise_loggdet
from support.problems import METHODS, hard_problems


def ours(A, X, method="auto"):
    return loggdet(A, X, method=method).value


def error(function, A, X, exact):
    """The absolute error, or None if the function refuses."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return abs(function(A.copy(), X.copy()) - exact)
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return None


def main():
    columns = {method: partial(ours, method=method) for method in METHODS}
    columns["auto, Design"] = lambda A, X: ours(A, Design(X))
    columns |= {"SciPy": scipy_ld1, "NumPy": numpy_ld1, **detkit_peers()}
    print(environment(), "\n\n| problem |", " | ".join(columns), "|")
    print("|---" * (len(columns) + 1) + "|")
    worst = 0.0
    for name, (A, X) in hard_problems().items():
        exact = precise_loggdet(A, X)[0]
        errors = {key: error(function, A, X, exact) for key, function in columns.items()}
        worst = max(worst, errors["auto"], errors["auto, Design"])
        cells = ["refused" if value is None else f"{value:.0e}" for value in errors.values()]
        print(f"| {name} |", " | ".join(cells), "|")
    verdict("\nworst error of auto", worst, 1e-7, at_most=True)


if __name__ == "__main__":
    main()
