"""Small problems with known answers, of kinds that other packages get wrong."""

import numpy as np
import pandas as pd
import pytest

from detkit_cy import Design, logdet, loggdet, logpdet

from support.problems import METHODS, problem


def strided(array):
    return np.repeat(np.repeat(array, 2, 0), 3, 1)[::2, ::3]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    result = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    result[...] = array
    return result


def field(array):
    records = np.zeros(array.shape, [("flag", "u1"), ("value", array.dtype)])
    records["value"] = array
    return records["value"]


FORMS = {
    "array": np.array,
    "list": np.ndarray.tolist,
    "int8": lambda a: a.astype(np.int8),
    "uint64": lambda a: a.astype(np.uint64),
    "object": lambda a: a.astype(object),
    "column-major": np.asfortranarray,
    "strided": strided,
    "reversed": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    "record field": field,
    "byte-swapped": lambda a: a.astype(a.dtype.newbyteorder()),
    "nothing masked": lambda a: np.ma.array(a, mask=False),
    "DataFrame": pd.DataFrame,
    "nullable DataFrame": lambda a: pd.DataFrame(a).convert_dtypes(),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_array_like(form, method):
    A, X = np.array([[4.0, 1, 0], [2, 5, 1], [0, 3, 6]]), np.array([[1.0, 0], [1, 1], [1, 2]])
    given = form(A), form(X)
    # X has the complement z = (1, -2, 1), with zᵀz = det XᵀX = 6 and zᵀAz = 16.
    assert loggdet(*given, method=method) == (pytest.approx(np.log(16)), 1)
    assert logpdet(given[0], Design(given[1]), method=method) == (pytest.approx(np.log(6 / 16)), 1)
    assert logdet(given[0]) == (pytest.approx(np.log(96)), 1)
    np.testing.assert_array_equal(np.array(given[0], float), A)
    np.testing.assert_array_equal(np.array(given[1], float), X)


@pytest.mark.parametrize(
    "X",
    [[1, 1, 1], np.ones(3, bool), np.broadcast_to(1.0, 3), pd.Series([1, 1, 1]), np.ones(3, "e")],
)
def test_a_vector_is_one_column(X):
    assert loggdet(np.diag([1, 2, 3]), X) == (pytest.approx(np.log(11), abs=1e-14), 1)


@pytest.mark.parametrize("name", ["read-only", "strided", "byte-swapped", "unaligned"])
def test_overwrite_leaves_alone_what_it_cannot_use(rng, name):
    A = problem(rng, 140, 0)[0]
    given = FORMS[name](A)
    assert logdet(given, overwrite_A=True).value == pytest.approx(np.linalg.slogdet(A)[1])
    np.testing.assert_array_equal(given, A)


@pytest.mark.parametrize("method", METHODS)
def test_the_sign_of_a_swap(method):
    A = [[0, 1, 0], [1, 0, 0], [0, 0, 1]]
    assert loggdet(A, [0, 0, 1], method=method) == (pytest.approx(0, abs=1e-15), -1)


@pytest.mark.parametrize("claim", [None, True, False])
@pytest.mark.parametrize("method", ["auto", "elim", "proj", "comp"])
def test_definite_on_the_complement_alone(method, claim):
    t = np.arange(4)
    centring = loggdet(np.eye(5) - 1 / 5, np.ones(5), None, method, claim)
    spline = loggdet(-abs(t[:, None] - t), np.ones(4), None, method, claim)
    assert centring == (pytest.approx(np.log(5)), 1)
    assert spline == (pytest.approx(np.log(8)), 1)


@pytest.mark.parametrize("method", METHODS)
def test_dependent_columns(rng, method):
    A, t = problem(rng, 8, 0)[0], np.arange(8.0)
    X = np.column_stack([t**0, t, 2 * t])
    with pytest.raises(np.linalg.LinAlgError, match="column 2 can be written"):
        loggdet(A, X, method=method)
    U = np.linalg.qr(X[:, :2], "complete")[0][:, 2:]
    assert logpdet(A, X, method=method).value == pytest.approx(-np.linalg.slogdet(U.T @ A @ U)[1])


def test_more_columns_than_rows(rng):
    X = rng.standard_normal((3, 5))
    assert logpdet(np.diag([1, 2, 3]), X).value == pytest.approx(0, abs=1e-14)
    with pytest.raises(np.linalg.LinAlgError, match="columns 3, 4"):
        loggdet(np.eye(3), X)


def test_use_scipy_is_accepted():
    assert logdet([[2]], use_scipy=False).value == pytest.approx(np.log(2))
    assert loggdet(np.eye(2), [1, 1], use_scipy=True).value == pytest.approx(np.log(2))
    assert logpdet(2 * np.eye(2), [1, 1], use_scipy=True).value == pytest.approx(-np.log(2))
