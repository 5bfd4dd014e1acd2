import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import LinAlgWarning, block_diag, matrix_balance, schur

from detkit_cy import LogDet, identities, pseudo_logdet
from detkit_cy._kernels.monitor import Monitor
from detkit_cy.strategies import matrices_of_index

from support.literal import disguised_jordan, exact_pdet

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
LAPLACIAN = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
CHAIN = np.array([[-1, 1, 0], [0, -2, 2], [3, 0, -3]])


def assert_pdet(A, expected, accuracy=1e-9, **options):
    value, sign = pseudo_logdet(A, **options)
    assert value == pytest.approx(np.log(abs(expected)), abs=accuracy)
    assert sign == pytest.approx(expected / abs(expected), abs=accuracy)


@pytest.mark.parametrize("dtype", [*DTYPES, int, np.float16, ">f8"])
@pytest.mark.parametrize(("A", "expected"), [(LAPLACIAN, 3), (CHAIN, 11), (CHAIN[:2, :2], 2)])
def test_small_matrices_in_every_dtype(dtype, A, expected):
    result = pseudo_logdet(A.astype(dtype))
    assert isinstance(result, LogDet)
    assert type(result.sign) is (complex if np.dtype(dtype).kind == "c" else float)
    assert_pdet(A.astype(dtype), expected, 1e-5)


def test_layouts_are_read_and_left_unchanged():
    wide = np.repeat(CHAIN, 2, axis=1).astype(float)
    frozen = CHAIN.astype(float)
    frozen.flags.writeable = False
    for A in CHAIN.tolist(), wide[:, ::2], np.asfortranarray(frozen), frozen[::-1, ::-1], frozen:
        before = np.copy(A)
        assert_pdet(A, 11)
        assert np.array_equal(A, before)


@given(st.integers(1, 6).flatmap(lambda n: arrays(int, (n, n), elements=st.integers(-2, 2))))
def test_against_exact_arithmetic(A):
    for matrix in A, A + A.T, np.triu(A):
        assert_pdet(matrix, exact_pdet(matrix))


@given(st.data(), st.integers(0, 6))
def test_against_the_pure_python_pdet(data, index):
    A = data.draw(matrices_of_index(index, max_size=12))
    assert_pdet(A, identities.pdet(A))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("blocks", [[1], [2], [4], [3, 3, 1], [5, 2], [12]])
def test_defective_zero_eigenvalues(rng, dtype, blocks):
    single = np.finfo(dtype).bits == 32
    eigenvalues = [-2, 3j if np.dtype(dtype).kind == "c" else 3]
    for cond in [1, 10] if single else [1, 10, 1000]:
        for _ in range(10):
            A = disguised_jordan(rng, blocks, eigenvalues, cond, dtype)
            assert_pdet(A, np.prod(eigenvalues), 1e-4 if single else 1e-7)
            assert pseudo_logdet(disguised_jordan(rng, blocks, [], cond, dtype)) == (0, 1)


def test_noise_that_grows_along_the_staircase(rng):
    # Each step multiplies the noise by about 5, so no fixed cut-off near rounding would do.
    for _ in range(10):
        assert_pdet(disguised_jordan(rng, [10], [1, 0.2]), 0.2, 1e-6)


@pytest.mark.parametrize("blocks", [[1], [2], [4], [8]])
@pytest.mark.parametrize("small", [1e-3, 1e-6, 1e-10])
def test_small_eigenvalues_survive_beside_a_jordan_block(rng, blocks, small):
    assert_pdet(disguised_jordan(rng, blocks, [1, small]), small, 1e-14 / small)


def test_an_ill_posed_case_warns(rng):
    for _ in range(20):
        with pytest.warns(LinAlgWarning, match="no clear gap"):
            pseudo_logdet(disguised_jordan(rng, [3, 3, 1], [1, 1e-6], 100))


@pytest.mark.parametrize("blocks", [[], [1], [2]])
def test_rtol(rng, blocks):
    A = disguised_jordan(rng, blocks, [1, 1e-11])
    for matrix in np.diag([1, 1e-11]), A:
        assert_pdet(matrix, 1e-11, 1e-3)
        assert_pdet(matrix, 1, rtol=1e-8)
    assert_pdet(disguised_jordan(rng, [], [1, 2e-8, 1e-9], 1.1), 2e-8, 1e-3, rtol=1e-8)
    assert_pdet(np.diag([1, 1e-200, 0]), 1e-200, rtol=0)


def test_rtol_absorbs_noise_in_the_data(rng):
    A = disguised_jordan(rng, [4], [2, 3]) + 1e-9 * rng.standard_normal((6, 6))
    assert_pdet(A, 6, 1e-6, rtol=1e-7)


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("d", 1e-300), ("d", 1e300), ("D", 1e-300), ("D", 5e307), ("f", 1e-30), ("F", 1e37)],
)
def test_extreme_scales(rng, dtype, scale):
    for A, expected in (LAPLACIAN, 3), (CHAIN, 11), (disguised_jordan(rng, [4], [2, 3]), 6):
        value, sign = pseudo_logdet((scale * A).astype(dtype))
        accuracy = 1e-5 if dtype in "fF" else 1e-11
        assert value - 2 * np.log(scale) == pytest.approx(np.log(expected), abs=accuracy)
        assert sign == pytest.approx(1, abs=accuracy)


def test_subnormal_entries():
    value, _ = pseudo_logdet(CHAIN * 2.0**-1074)
    assert value == pytest.approx(np.log(11) - 2148 * np.log(2), abs=1e-11)


@pytest.mark.parametrize("A", [np.zeros((0, 0)), [[0]], np.zeros((3, 3)), np.eye(500, k=1)])
def test_nilpotent_and_empty(A):
    assert pseudo_logdet(A) == (0, 1)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_matrix_hermitian_to_rounding_takes_one_eigenvalue_computation(rng, dtype):
    eigenvalues = np.r_[-1, np.linspace(1, 2, 150)]
    accuracy = 100 * float(np.finfo(dtype).eps)
    A = disguised_jordan(rng, [1] * 49, eigenvalues, dtype=dtype)
    with Monitor() as monitor:
        value, sign = pseudo_logdet(A)
    assert monitor.multiply_adds < 200**3
    assert value == pytest.approx(np.log(abs(eigenvalues)).sum(), rel=accuracy)
    assert sign == -1


def test_spanning_trees_of_a_large_complete_graph():
    n = 300
    value, _ = pseudo_logdet(n * np.eye(n) - 1)
    assert value == pytest.approx((n - 1) * np.log(n), rel=1e-13)


def test_stacks():
    stack = np.array([[LAPLACIAN, CHAIN, 0 * CHAIN], [np.eye(3, k=1), -np.eye(3), CHAIN.T]])
    values, signs = pseudo_logdet(stack)
    np.testing.assert_allclose(signs * np.exp(values), [[3, 11, 1], [1, -1, 11]])
    assert np.array_equal(pseudo_logdet(stack.transpose(1, 0, 2, 3)).value, values.T)
    assert pseudo_logdet(np.zeros((0, 4, 3, 3))).sign.shape == (0, 4)
    assert pseudo_logdet(np.zeros((2, 0, 0))).sign.tolist() == [1, 1]


def test_a_spectrum_without_a_gap_warns_and_names_the_matrix():
    t = np.linspace(0, 1, 30)
    smooth = np.exp(-(np.subtract.outer(t, t) ** 2) / 0.05)
    for A in smooth, smooth * (1 + t):
        with pytest.warns(LinAlgWarning, match=r"A\[1\] has no clear gap.*1 more"):
            pseudo_logdet([np.eye(30), A, A])
    eigenvalues = np.linalg.eigvalsh(smooth)
    assert_pdet(smooth, eigenvalues[eigenvalues > 1e-6 * eigenvalues[-1]].prod(), 1e-8, rtol=1e-6)


def test_counting_rounding_noise_warns_even_on_request(rng):
    with pytest.warns(LinAlgWarning, match="no clear gap"):
        pseudo_logdet(disguised_jordan(rng, [1] * 5, [1, 2], 3), rtol=0)


def test_bad_scaling_warns_and_its_remedy_works():
    units = np.array([1, 1e10, 1e20])
    A = CHAIN * units / units[:, None]
    with pytest.warns(LinAlgWarning, match="matrix_balance"):
        pseudo_logdet(A)
    assert_pdet(matrix_balance(A)[0], 11)


def test_a_triangular_matrix_gives_its_diagonal(rng):
    A = block_diag([[2, 1e9], [0, 3]], 0)
    with pytest.warns(LinAlgWarning, match="triangular"):
        assert_pdet(A, 6)
    assert_pdet(A, 6, rtol=0)

    T, _ = schur(disguised_jordan(rng, [4], [2, 3]), output="complex")
    with pytest.warns(LinAlgWarning, match="triangular"):
        pseudo_logdet(T)
    assert_pdet(T, 6, rtol=1e-12)


@pytest.mark.parametrize(
    ("A", "rtol", "error", "message"),
    [
        (np.ones((2, 3)), None, ValueError, "A must be square"),
        ([1, 2], None, ValueError, "A must be square"),
        ([[[1, 0], [np.inf, 1]]], None, ValueError, "A[0, 1, 0] is inf"),
        (np.eye(2, dtype=np.longdouble), None, TypeError, "long double"),
        (np.broadcast_to(1.0, (10**7, 10**7)), None, MemoryError, "GB"),
        (np.eye(2), -1e-8, ValueError, "rtol is -1e-08"),
        (np.eye(2), 1, ValueError, "rtol is 1"),
        (np.eye(2), np.nan, ValueError, "rtol is NaN"),
        (np.eye(2), "small", TypeError, "rtol must be a real number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(A, rtol, error, message):
    with pytest.raises(error, match=re.escape(message)):
        pseudo_logdet(A, rtol=rtol)
