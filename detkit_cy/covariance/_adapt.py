"""Recognize a structured matrix among the arguments."""

from typing import Any


def as_structure(A: object, name: str = "A") -> Any:
    """Return the structure that serves A, or None if A is dense."""
    return A if hasattr(type(A), "toarray") else None
