"""A covariance as single precision builds it."""

import numpy as np


def rounded_covariance(rng, n):
    """Return a definite float32 matrix whose triangles differ in their last bit."""
    B = rng.standard_normal((n, n))
    cov = (B @ B.T / n + np.eye(n)).astype(np.float32)
    return np.where(np.tri(n, k=-1, dtype=bool), np.nextafter(cov, np.float32(np.inf)), cov)
