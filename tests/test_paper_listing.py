"""The calls of the paper's listing, argument for argument, under this package's name."""

import math
import warnings

import numpy as np
import pytest

from detkit_cy import get_instructions_per_task, loggdet, ortho_complement
from detkit_cy.datasets import covariance_matrix, design_matrix
from detkit_cy.perf import complexity, counter_status


@pytest.mark.parametrize("method", ["legacy", "proj", "comp"])
def test_listing(rng, method):
    n, p = 2**9, 2**8
    A, X = covariance_matrix(n), design_matrix(n, p, ortho=True)
    expected = np.linalg.slogdet(np.block([[A, X], [X.T, np.zeros((p, p))]]))[1]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ld, sign, inst = loggdet(A, X, method=method, sym_pos=True, X_orth=True, flops=True)
        flops = inst / get_instructions_per_task()
    assert (ld, sign) == (pytest.approx(expected, abs=1e-7), 1)
    if counter_status():
        assert flops > complexity(p / n, method, X_orth=True) * n**3 / 2
    else:
        assert math.isnan(inst)
        assert math.isnan(flops)
        assert ["cannot be counted" in str(each.message) for each in caught] == [True, True]

    Xp = rng.standard_normal((n, n - p))
    ortho_complement(Xp, X, X_orth=True)
    ld, sign = loggdet(A, X, Xp=Xp, method="comp", sym_pos=True, X_orth=True)
    assert (ld, sign) == (pytest.approx(expected, abs=1e-7), 1)
