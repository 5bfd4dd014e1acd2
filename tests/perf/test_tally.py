import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from detkit_cy import logdet
from detkit_cy._kernels import dense
from detkit_cy.perf import Tally


def multiply(m=30, k=40, n=50):
    dense.matmul(np.ones((m, k)), np.ones((k, n)))


def test_counts_the_kernels_inside_the_block_alone():
    tally = Tally()
    assert tally.multiply_adds == 0
    for _ in range(2):
        multiply()
        with tally:
            multiply()
            np.ones((50, 50)) @ np.ones((50, 50))
        multiply()
        assert tally.multiply_adds == 60_000
    assert pickle.loads(pickle.dumps(tally)).multiply_adds == 60_000


def test_tallies_nest_and_can_be_read_while_running():
    with Tally() as outer:
        multiply()
        assert outer.multiply_adds == 60_000
        with Tally() as inner:
            multiply(1, 2, 3)
        with pytest.raises(RuntimeError, match="already running"), outer:
            pass
    assert (outer.multiply_adds, inner.multiply_adds) == (60_006, 6)


def test_each_thread_has_its_own():
    def tallied(m):
        with Tally() as tally:
            for _ in range(50):
                multiply(m)
        return tally.multiply_adds

    with Tally() as idle, ThreadPoolExecutor(4) as pool:
        assert list(pool.map(tallied, range(1, 9))) == [100_000 * m for m in range(1, 9)]
    assert idle.multiply_adds == 0


def test_an_exception_ends_the_tally():
    with pytest.raises(ZeroDivisionError), Tally() as tally:
        _ = multiply(), 1 / 0
    multiply()
    assert tally.multiply_adds == 60_000


def test_a_failed_cholesky_is_counted_beside_the_lu_that_follows():
    n = 400
    A = np.eye(n) + 0.001
    A[-1, -2] = A[-2, -1] = 0.5
    A[-1, -3] = A[-3, -1] = 0.9
    with Tally() as tally:
        assert logdet(A).sign == -1
    assert tally.multiply_adds / n**3 == pytest.approx(1 / 6 + 1 / 3, rel=0.03)
