"""Test matrices: well-conditioned random ones, and problems that are hard for some method."""

from functools import lru_cache

import numpy as np

METHODS = ("auto", "elim", "legacy", "proj", "comp")
KINDS = ("definite", "indefinite", "general")
DTYPES = (np.float32, np.float64, np.complex64, np.complex128)


def gaussian(rng, shape, dtype=np.float64):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def unitary(rng, n, dtype=np.float64):
    G = gaussian(rng, (n, n), np.promote_types(dtype, np.float64))
    return _orthonormal(G.tobytes(), G.dtype, n).copy()


@lru_cache(8)
def _orthonormal(entries, dtype, n):
    """The cases of a test start from one seed, so they ask for the same few."""
    return np.linalg.qr(np.frombuffer(entries, dtype).reshape(n, n))[0]


def problem(rng, n, p, kind="definite", dtype=np.float64):
    """(A, X) for which A, X and the compression of A on X⊥ are all well conditioned."""
    Q = unitary(rng, n, dtype)
    values = rng.uniform(1, 2, n)
    if kind != "definite":
        values[::2] *= -1
    core = np.diag(values) + 0j * Q if np.dtype(dtype).kind == "c" else np.diag(values)
    noise = gaussian(rng, (n, n), core.dtype) / (12 * np.sqrt(max(n, 1)))
    core = core + (2 * noise if kind == "general" else noise + noise.conj().T)
    if kind == "general" and core.dtype.kind == "c":
        core *= np.exp(1j * rng.uniform(0, 6))
    X = (Q[:, :p] * rng.uniform(0.5, 2, p)) @ unitary(rng, p, dtype)
    return (Q @ core @ Q.conj().T).astype(dtype), X.astype(dtype)


def squared_exponential(n, nugget, length=0.2):
    t = np.linspace(0, 1, n)
    return np.exp(-(((t[:, None] - t) / length) ** 2) / 2) + nugget * np.eye(n)


def trend(t, degree):
    return np.vander(np.asarray(t, float), degree + 1, increasing=True)


def hard_problems():
    """{name: (A, X)}, each of which determines its log gdet to well within 1e-8."""
    rng = np.random.default_rng(1)
    n = 60
    t = np.linspace(0, 1, n)
    distance = abs(t[:, None] - t)
    A, X = problem(rng, n, 20)
    G = problem(rng, n, 20, "general")[0]
    d = rng.permutation(np.logspace(-8, 8, n))[:, None]
    wide = rng.permutation(np.logspace(-140, 140, n))[:, None]
    centring = np.eye(n) - (1 - 1e-13) / n
    return {
        "cubic trend in the years 2000 to 2019": (np.eye(20), trend(range(2000, 2020), 3)),
        "degree-11 trend": (np.exp(-distance / 0.3), trend(t, 11)),
        "diagonal from 1e-16 to 1e16": (d * A * d.T, X),
        "diagonal from 1e-280 to 1e280": (wide * A * wide.T, X),
        "graded A and X": (wide * A * wide.T, wide * X),
        "graded A, degree-6 trend": (d * A * d.T, trend(t, 6)),
        "graded A, two columns": (d * A * d.T, X[:, :2]),
        "graded general A": (d * G * d.T, X),
        "general A with graded rows": (d**2 * G, X),
        "general A with rows and columns graded apart": (d * G * d[::-1].T ** 2, X),
        "linear spline": (-distance, trend(t, 0)),
        "cubic spline": (distance**3, trend(t, 1)),
        "cubic spline, tiny uneven diagonal": (distance**3 + np.diag(1e-25 * d[:, 0]), trend(t, 1)),
        "cubic spline, 22 columns": (distance**3, np.hstack([trend(t, 1), X])),
        "graded cubic spline": (d * distance**3 * d.T, d * trend(t, 1)),
        "A nearly singular along X": (centring, trend(t, 2)),
        "A times 1e-300, X times 1e300": (1e-300 * A, 1e300 * X),
        "A times 1e307, X times 1e-305": (1e307 * A, 1e-305 * X),
        "subnormal A and X": (1e-315 * A, 1e-315 * X),
    }
