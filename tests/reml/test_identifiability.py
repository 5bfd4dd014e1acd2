"""Dependences among parameters and among the columns of a design, against their construction."""

import numpy as np
import pytest

from detkit_cy import Design
from detkit_cy._reml import nonestimable, null_space, unidentified


def test_only_the_vectors_of_a_dependence_are_unidentified(rng):
    a, b, c = rng.standard_normal((3, 20))
    V = np.column_stack([a, 1e9 * b, c, 1e-9 * (a - b)])
    assert unidentified(null_space(V.T @ V)).tolist() == [True, True, False, True]
    assert not null_space(V[:, :3].T @ V[:, :3]).size


@pytest.mark.parametrize("origin", [0, 2020, 1.7e9])
def test_a_row_is_estimable_if_it_keeps_the_dependences(origin):
    def rows(t):
        return np.column_stack([t**0, origin + t, 3 * t + 1, 0 * t])

    design, L = Design(rows(np.arange(50.0) * 100)), rows(np.array([-1e4, 0.3, 7, 7]))
    L[2, 2] += 0.1
    L[3, 3] = 1
    assert np.argwhere(nonestimable(design, L)).tolist() == [[2, 0], [3, 1]]
    assert not nonestimable(design, L[:1] - L[1:2]).any()
    assert nonestimable(Design(design.independent), L[:, :2]).shape == (4, 0)
