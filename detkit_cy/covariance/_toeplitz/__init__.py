"""Toeplitz matrices, factored by the Schur recursion."""

from ._matrix import Toeplitz as Toeplitz
