import itertools
from functools import cache

import numpy as np
import pytest

from detkit_cy import Design, loggdet
from detkit_cy.perf import Tally, complexity, paper_complexity

FLAGS = list(itertools.product([True, False], repeat=2))


def steps_of_the_algorithms(n, p, method, sym_pos, X_orth, gamma, delta):
    """The costs in the margins of the paper's algorithms, from which its table was summed."""
    q = n - p
    gram = [gamma * n * p**2, p**3 / 3]
    if method == "legacy" and sym_pos:
        return [n**3 / 3, n**2 * p / 2, *gram]
    if method == "legacy":
        return [2 * n**3 / 3, n**2 * p / 2, n**2 * p / 2, n * p**2, 2 * p**3 / 3]
    if method == "proj":
        return [2 * n**2 * p, 2 * n**3 / 3, *([] if X_orth else [*gram, n * p**2 / 2])]
    finish = [gamma * n * q**2, q**3 / 3] if sym_pos else [n * q**2, 2 * q**3 / 3]
    basis = 2 * n * (n**2 - p**2)
    return [n**2 * q, *finish, *([delta * basis] if X_orth else [2 * n * p**2, basis, *gram])]


@pytest.mark.parametrize("method", ["legacy", "proj", "comp"])
@pytest.mark.parametrize(("sym_pos", "X_orth"), FLAGS)
def test_papers_table_is_the_sum_of_its_algorithms_steps(method, sym_pos, X_orth):
    for p, gamma, delta in itertools.product([0, 3, 5, 8, 10], [0.5, 1], [0, 1]):
        options = {"sym_pos": sym_pos, "X_orth": X_orth, "gamma": gamma, "delta": delta}
        expected = sum(steps_of_the_algorithms(10, p, method, **options)) / 1000
        assert paper_complexity(p / 10, method, **options) == pytest.approx(expected)


@cache
def matrices(n, dtype):
    parts = np.random.default_rng(n).standard_normal((n, n, 2))
    noise = parts @ np.array([1, 1j if dtype is complex else 0])
    return np.eye(n) + (noise + noise.conj().T) / n, np.linalg.qr(noise)[0]


def tally_per_cube(n, rho, method, prepared, dtype, **flags):
    p, (A, Q) = round(rho * n), matrices(n, dtype)
    X, Xp = Q[:, :p], Q[:, p:]
    arguments = {"comp": (X, Xp), "elim": (Design(X),)}[method] if prepared else (X,)
    with Tally() as tally:
        loggdet(A, *arguments, method=method, check=False, **flags)
    return tally.multiply_adds / n**3


@pytest.mark.parametrize(
    ("method", "prepared"),
    [("legacy", False), ("proj", False), *itertools.product(["comp", "elim"], [False, True])],
)
@pytest.mark.parametrize(("sym_pos", "X_orth"), FLAGS)
@pytest.mark.parametrize(("rho", "dtype"), [(0.25, float), (0.5, complex), (0.75, float)])
def test_tally_tends_to_the_model(method, prepared, sym_pos, X_orth, rho, dtype):
    flags = {"sym_pos": sym_pos, "X_orth": X_orth}
    small, large = (tally_per_cube(n, rho, method, prepared, dtype, **flags) for n in (256, 512))
    # Richardson extrapolation removes the terms of order n².
    limit = 2 * large - small
    assert limit == pytest.approx(complexity(rho, method, prepared=prepared, **flags), rel=0.01)


def test_prepared_elimination_never_costs_much_more_than_one_cholesky():
    worst = complexity(np.linspace(0, 1, 1001), "elim", prepared=True).max()
    assert worst / (1 / 6) == pytest.approx(np.sqrt(2), rel=1e-5)


@pytest.mark.parametrize("model", [complexity, paper_complexity])
def test_result_has_the_shape_of_rho(model):
    assert type(model(1, "proj")) is float
    assert model([[0.1, 0.2]], "comp").tolist() == [[model(0.1, "comp"), model(0.2, "comp")]]


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (complexity, {"rho": 256}, "rho must be real and from 0 to 1"),
        (complexity, {"rho": 0.5j}, "rho must be real"),
        (complexity, {"rho": [0, np.nan]}, r"rho\[1\] is nan"),
        (complexity, {"method": "auto"}, "Tally"),
        (paper_complexity, {"method": "elim"}, "table lacks"),
        (paper_complexity, {"gamma": 2}, "gamma is 2"),
        (paper_complexity, {"delta": 0.5}, "delta is 0.5"),
    ],
)
def test_bad_arguments(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model(**{"rho": 0.5, "method": "legacy"} | arguments)
