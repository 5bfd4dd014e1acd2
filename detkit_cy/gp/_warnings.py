"""The warnings that a user may want to filter."""


class ConvergenceWarning(UserWarning):
    """A fit stopped short of a maximum of the likelihood, and its `converged` is False.

    Examples
    --------
    >>> import warnings
    >>> from detkit_cy.gp import ConvergenceWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ConvergenceWarning)  # fits in this block raise instead
    """


class IdentifiabilityWarning(UserWarning):
    """The data cannot determine some coefficient, variance or prediction.

    Examples
    --------
    >>> import warnings
    >>> from detkit_cy.gp import IdentifiabilityWarning, RestrictedNormal
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", IdentifiabilityWarning)
    ...     normal = RestrictedNormal([[1, 0], [0, 1]], [[1, 2], [1, 2]])
    >>> normal.coefficients([1, 3])[0].round(4).tolist()
    [2.0, nan]
    """
