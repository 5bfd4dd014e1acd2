"""A vector of group labels as the kernel of a random intercept."""

from typing import Any

import numpy as np

from detkit_cy._input import Array
from detkit_cy._limits import require_memory

from ._rows import Rows


def is_vector(value: Any) -> bool:
    """Whether `value` has one axis, without converting it to an array."""
    if isinstance(value, list | tuple):
        return bool(value) and not any(
            getattr(item, "shape", ()) or np.ndim(item) for item in value
        )
    return len(getattr(value, "shape", ())) == 1


def group_kernel(labels: Any, name: str, rows: Rows) -> Array:
    """Return the matrix that is 1 where two rows have the same label, and 0 elsewhere."""
    if len(labels) != rows.n:
        raise ValueError(
            f"{name} has {len(labels)} group labels, but there are {rows.n} observations. "
            "Give it one label for each."
        )
    is_categorical = hasattr(getattr(labels, "dtype", None), "categories")
    numbers: dict[Any, int] = {}
    codes = np.empty(rows.n, int)
    for i, label in enumerate(labels):
        if _is_missing(label):
            raise ValueError(
                f"{name}[{i}] is {label}, a missing group label. Drop that row from y, X and the "
                "kernels, or give it a label."
            )
        if isinstance(label, float | np.floating) and label % 1 and not is_categorical:
            raise ValueError(
                f"{name} is a vector, so it is read as group labels, but it holds the fraction "
                f"{label}. For a diagonal d pass np.diag(d). For labels g pass list(map(str, g))."
            )
        codes[i] = numbers.setdefault(label, len(numbers))
    require_memory(9 * rows.n**2, f"The matrix of {name}", "Use detkit_cy.mixed.fit_mixed.")
    return np.asarray(codes[:, None] == codes, float)


def _is_missing(label: Any) -> bool:
    """Whether it is None, masked, or unequal to itself as NaN, NaT and pandas' NA are."""
    is_itself = label == label
    return label is None or not (isinstance(is_itself, bool | np.bool_) and is_itself)
