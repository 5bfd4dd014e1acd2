"""A float32 matrix is judged by float32's symmetry, wherever it is computed in double precision."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from detkit_cy import loggdet, logpdet
from detkit_cy.covariance import BlockDiagonal, Kronecker
from detkit_cy.gp import (
    PrecisionSeries,
    RestrictedNormal,
    fit_covariance,
    fit_variance_components,
    log_likelihood,
)

from support.rounded import rounded_covariance

N = 12
X, Y = np.vander(np.linspace(0, 1, N), 2), 3 * np.random.default_rng(1).standard_normal(N)
I, Y2 = np.eye(N), np.tile(Y, 2)  # noqa: E741
CALLS = {
    "distribution": lambda K: RestrictedNormal(K, X).log_likelihood(Y),
    "frame": lambda K: log_likelihood(pd.DataFrame(K), X, Y),
    "stack": lambda K: log_likelihood(np.array([K, K.T]), X, Y),
    "gradient": lambda K: RestrictedNormal(I, X).gradient(Y, [K]),
    "new_var": lambda K: RestrictedNormal(I, X).predict(Y, 0 * I, K, X)[1],
    "prior_cov": lambda K: RestrictedNormal(I, X).log_evidence(Y, 0, K[:2, :2]),
    "series": lambda K: PrecisionSeries(K, X, 0.01, 1).solve(Y),
    "components": lambda K: fit_variance_components(Y, X, [K]).log_likelihood,
    "known": lambda K: fit_variance_components(Y, X, [I], known=K, noise=False).log_likelihood,
    "function": lambda K: fit_covariance(Y, X, lambda t: K * np.float32(t[0]), [1]).log_likelihood,
    "sparse": lambda K: log_likelihood(scipy.sparse.csr_array(K), X, Y),
    "kronecker": lambda K: log_likelihood(Kronecker(K, np.eye(2)), None, Y2),
    "blocks": lambda K: log_likelihood(BlockDiagonal([K, K]), None, Y2),
    "mixed blocks": lambda K: log_likelihood(BlockDiagonal([K, I]), None, Y2),
    "loggdet": lambda K: loggdet(K, X, sym_pos=True).value,
    "complex X": lambda K: logpdet(np.array([K, K]), X + 1j, sym_pos=True).value,
}


@pytest.mark.parametrize("name", CALLS)
def test_the_last_bit_passes_and_a_real_asymmetry_does_not(rng, name):
    K = rounded_covariance(rng, N)
    wanted = CALLS[name]((K.astype(float) + K.T) / 2)
    assert_allclose(CALLS[name](K), wanted, rtol=1e-6)
    K[1, 0] += 0.01
    with pytest.raises(ValueError, match="not symmetric"):
        CALLS[name](K)
