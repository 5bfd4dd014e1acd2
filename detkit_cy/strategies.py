"""Hypothesis strategies for matrices with a chosen structure and a bounded condition number.

Every example is constructed from a few block sizes and a seed. None is filtered out, and a failing
one shrinks to the smallest sizes that fail.
"""

from ._extras import needs_extra

with needs_extra("hypothesis", "detkit_cy.strategies"):
    from ._strategies.matrices import (
        ep_matrices,
        matrices,
        matrices_of_index,
        positive_definite_matrices,
    )
    from ._strategies.triples import determinant_triples, hermitian_triples, triples

__all__ = [
    "determinant_triples",
    "ep_matrices",
    "hermitian_triples",
    "matrices",
    "matrices_of_index",
    "positive_definite_matrices",
    "triples",
]
