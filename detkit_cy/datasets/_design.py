"""The trigonometric design matrix of the paper's experiment."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr

from .._scalars import as_count


def design_matrix(
    num_rows: int = 512, num_cols: int = 256, ortho: bool = False
) -> NDArray[np.float64]:
    """Return a matrix of trigonometric basis functions, of full column rank.

    With t evenly spaced on [0, 1], ends included, the columns are::

        1, sin(πt), cos(πt), sin(3πt), cos(3πt), sin(5πt), ...

    Parameters
    ----------
    num_rows : int
        The number of points, n.
    num_cols : int
        The number of functions, p, at most n.
    ortho : bool
        Orthonormalize the columns from left to right, as Gram-Schmidt does.

    Returns
    -------
    ndarray of shape (n, p)
        Its first k columns are the matrix for ``num_cols=k``.

    Notes
    -----
    For an even n, column n would be sin((n − 1)πt), which is zero at every point. The cosine of
    that frequency takes its place.

    Examples
    --------
    >>> from detkit_cy.datasets import design_matrix
    >>> design_matrix(5, 3)[:, 2].round(4).tolist()
    [1.0, 0.7071, 0.0, -0.7071, -1.0]
    """
    n, p = as_count(num_rows, "num_rows", minimum=1), as_count(num_cols, "num_cols")
    if p > n:
        raise ValueError(
            f"num_cols is {p}, but {n} points can tell only {n} functions apart: higher "
            f"frequencies alias lower ones. Pass num_cols <= {n}, or more rows."
        )
    intervals = max(n - 1, 1)
    frequencies = np.arange(1, p, 2)
    # Reducing the angle in integers keeps high frequencies as accurate as low ones.
    angles = np.outer(np.arange(n), frequencies) % (2 * intervals) * (np.pi / intervals)
    X = np.ones((n, p))
    X[:, 1::2] = np.sin(angles)
    X[:, 2::2] = np.cos(angles[:, : (p - 1) // 2])
    if p == n and n % 2 == 0:
        X[:, -1] = np.cos(angles[:, -1])
    if ortho and p:
        Q, R = qr(X, mode="economic", check_finite=False)
        np.multiply(Q, np.sign(R.diagonal()), out=X)
    return X
