"""Tell what the likelihood does as the noise variance tends to 0, where no search can follow it."""

from collections.abc import Callable
from typing import Literal

from ._point import NEGLIGIBLE

# The `failure` of a fit whose likelihood is unbounded.
UNBOUNDED = (
    "the noise variance tends to 0 and the likelihood rises without bound, so it has no maximum. "
    "The model fits the response exactly, or within rounding, as when that is constant within "
    "groups. If so, keep one row of each group, and remove that grouping from the model."
)
# The likelihood is examined only if the noise variance is below this share of another variance.
_SMALL_SHARE = 1e-3


def noise_limit(
    share: float, gain_at: Callable[[float], float]
) -> Literal["finite", "unbounded"] | None:
    """Return the kind of limit that the likelihood rises to as the noise vanishes, if it does.

    `share` is the noise variance over the largest other one. `gain_at(c)` is the change in the
    log-likelihood when the noise variance is multiplied by c, and -inf if that cannot be computed.
    """
    if share > _SMALL_SHARE:
        return None
    if abs(gain := gain_at(0.1)) < NEGLIGIBLE:
        return "finite"
    return "unbounded" if gain > 0 else None
