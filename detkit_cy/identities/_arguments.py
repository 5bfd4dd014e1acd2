"""Reading matrices whose shapes must fit together."""

from .._input import Array, as_array, as_columns, require_square


def as_square(value: object, name: str) -> Array:
    """Return a square matrix."""
    array = as_array(value, name)
    require_square(array.shape, name)
    return array


def as_spanning(value: object, name: str, rows: int, reason: str) -> Array:
    """Return a matrix, or a vector as one column, that has `rows` rows."""
    array = as_columns(value, name)
    if len(array) != rows:
        raise ValueError(
            f"{name} has shape {array.shape}, but {reason}. Pass {name} with {rows} rows."
        )
    return array


def as_triple(A: object, X: object, Y: object) -> tuple[Array, Array, Array]:
    """Return A (n, m), X (n, p) and Y (m, q), where Y defaults to X."""
    A = as_columns(A, "A")
    n, m = A.shape
    reason = f"A has shape {A.shape}"
    X = as_spanning(X, "X", n, reason)
    if Y is None and n != m:
        raise ValueError(f"Y can default to X only if A is square, but {reason}. Pass Y.")
    return A, X, X if Y is None else as_spanning(Y, "Y", m, reason)
