"""Compiled kernels over SciPy's BLAS and LAPACK."""
