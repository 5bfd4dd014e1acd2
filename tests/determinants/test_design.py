import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from detkit_cy import Design, loggdet, loggdet_gradient, logpdet

from support.precise import precise_loggdet
from support.problems import METHODS, gaussian, problem, trend

T = np.arange(2000.0, 2020)


@pytest.mark.parametrize(
    ("columns", "aliased"),
    [
        ([T**0, T, T**2, T**3], ()),
        ([T**0, T, 2 * T, 0 * T], (2, 3)),
        ([0 * T, T**0, T], (0,)),
        ([T**0, T, T**2, (T - 2010) ** 2], (3,)),
        ([1e-200 * T**0, 1e200 * T, T / 3], (2,)),
        ([T**0, T % 2, 1 - T % 2, T], (2,)),
    ],
)
def test_aliased_columns(columns, aliased):
    design = Design(np.column_stack(columns))
    assert design.aliased == aliased
    assert design.rank == len(columns) - len(aliased)
    assert design.shape == (20, len(columns))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_the_rank_of_a_product(rng, dtype):
    assert Design(gaussian(rng, (50, 7), dtype) @ gaussian(rng, (7, 12), dtype)).rank == 7


def test_errors_name_the_columns_of_a_data_frame():
    design = pickle.loads(pickle.dumps(Design(pd.DataFrame({"year": T, "twice": 2 * T}))))
    with pytest.raises(np.linalg.LinAlgError, match=r"column 1 \('twice'\)"):
        loggdet(np.eye(20), design)


def test_a_design_keeps_its_own_copy(rng):
    A, X = problem(rng, 10, 3)
    design, expected = Design(X), loggdet(A, X).value
    X[:] = 0
    assert loggdet(A, design).value == pytest.approx(expected)
    with pytest.raises(ValueError, match="read-only"):
        np.asarray(design)[0, 0] = 1


@pytest.mark.parametrize("clone", [Design, copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])
def test_copies_give_the_same_results(rng, clone):
    A, design = problem(rng, 20, 0)[0], Design(np.column_stack([trend(T, 2), T]))
    assert clone(design).aliased == (3,)
    assert logpdet(A, clone(design)) == logpdet(A, design)


def test_threads_that_share_a_design_give_the_serial_results(rng):
    X = gaussian(rng, (60, 12))
    kinds, dtypes = ("definite", "general"), (float, complex)
    matrices = [problem(rng, 60, 0, kind, dtype)[0] for kind in kinds for dtype in dtypes]
    calls = [(f, A, method) for f in (loggdet, logpdet) for A in matrices for method in METHODS]
    shared = Design(X)
    with ThreadPoolExecutor(8) as pool:
        threaded = list(pool.map(lambda call: call[0](call[1], shared, None, call[2]), 10 * calls))
    assert threaded == 10 * [f(A, Design(X), None, method) for f, A, method in calls]


@pytest.mark.parametrize(
    "layout", [np.ascontiguousarray, np.asfortranarray, scipy.sparse.csr_array]
)
@pytest.mark.parametrize("side", ["rows", "columns"])
def test_the_rank_is_decided_in_the_units_of_either_side_of_a(rng, side, layout):
    units = 10.0 ** np.array([[30], [0], [0], [0], [0], [-10]])
    X = np.column_stack([np.ones(6), np.arange(1, 7)]) * units
    A = rng.standard_normal((6, 6)) * (units if side == "rows" else units.T)
    value, sign = precise_loggdet(A, X, 200)
    gram = precise_loggdet(np.eye(6), X, 200)[0]
    assert Design(X).aliased
    assert loggdet(layout(A), X) == pytest.approx((value, sign), abs=1e-9)
    assert logpdet(layout(A), X) == pytest.approx((gram - value, sign), abs=1e-9)
    if layout is not scipy.sparse.csr_array:
        assert loggdet_gradient(layout(A), X).value == pytest.approx(value, abs=1e-9)
