"""The error for a formula that does not apply."""

import numpy as np


class HypothesisError(np.linalg.LinAlgError):
    """A hypothesis of the requested formula does not hold.

    Parameters
    ----------
    hypothesis : str
        The hypothesis that fails, which is kept as an attribute.
    remedy : str
        What to do about it, for the message.

    Examples
    --------
    >>> from detkit_cy.identities import HypothesisError, core_nilpotent
    >>> try:
    ...     core_nilpotent([[0, 1], [0, 0]])
    ... except HypothesisError as error:
    ...     print(error.hypothesis)
    A is EP
    """

    def __init__(self, hypothesis: str, remedy: str) -> None:
        super().__init__(hypothesis, remedy)
        self.hypothesis = hypothesis

    def __str__(self) -> str:
        return f"The hypothesis '{self.hypothesis}' does not hold. {self.args[1]}".strip()


def require(holds: bool, hypothesis: str, remedy: str = "") -> None:
    """Raise unless the hypothesis holds."""
    if not holds:
        raise HypothesisError(hypothesis, remedy)
