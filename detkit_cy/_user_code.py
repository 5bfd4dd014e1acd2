"""Tell the exceptions of a user's function, kernel or covariance class from our own."""

from collections.abc import Iterator
from contextlib import contextmanager

_ORIGIN = "_detkit_cy_origin"


@contextmanager
def user_code(name: str) -> Iterator[None]:
    """Enclose a call of a user's code, such as "cov(theta)". It also serves as a decorator.

    An exception passes on as it is, so that its handlers work, with a mark for `raised_by`.
    """
    try:
        yield
    except Exception as error:
        vars(error).setdefault(_ORIGIN, name)
        raise


def raised_by(error: BaseException) -> str | None:
    """Return the name of the user's code that raised `error`, or None if the error is ours."""
    return getattr(error, _ORIGIN, None)
