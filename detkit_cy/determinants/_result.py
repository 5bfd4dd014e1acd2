"""What the determinant functions return."""

from typing import Any, NamedTuple


class LogDet(NamedTuple):
    """A determinant, as ``sign * exp(value)``. Zero is ``(-inf, 0)``.

    Attributes
    ----------
    value : float or ndarray
        The natural logarithm of its absolute value; an array for a stack of matrices.
    sign : float, complex or ndarray
        1 or -1, or a complex number of modulus 1 for complex input.

    Examples
    --------
    >>> from detkit_cy import logdet
    >>> logdet([[0, 1], [1, 0]])
    LogDet(value=0.0, sign=-1.0)
    """

    value: Any
    sign: Any
