"""The warnings that a user may want to filter."""


class ConvergenceWarning(UserWarning):
    """A fit stopped short of a maximum of the likelihood.

    Every fit issues it. That of `KrigingRegressor` is also scikit-learn's class of this name.
    """


class IdentifiabilityWarning(UserWarning):
    """The data cannot determine some coefficient, variance or prediction."""
