"""How far rounding can move the log-determinant of a structure, as the dense kernels judge it.

Rounding perturbs entry (i, j) of A by about eps aᵢaⱼ, where a is the root of its diagonal. With
G = diag(a) A⁻¹ diag(a), independent errors move the logarithm by eps times the Frobenius norm of
G, the *condition*. Equal entries round alike, and then it takes the trace of G, which is up to √n
times as large: the *coherent* condition. Where A is nearly singular along one vector that spreads
over many equal entries of each row, that is larger still, by their number.
"""

import numpy as np
from scipy.linalg import LinAlgWarning

from detkit_cy._input import Array
from detkit_cy._kernels.estimate import ALARM as ALARM
from detkit_cy._kernels.estimate import MARGIN, SINGLE_ALARM
from detkit_cy._kernels.estimate import TOLERANCE as TOLERANCE
from detkit_cy._warn import warn

from ._arrays import norm
from ._basis import Basis
from ._design import as_design
from ._factor import Factor, StructuredFactor
from ._restriction import Restriction
from ._whitened import Whitened

ROUNDOFF = 2.0**-53
_PROBES = 3  # one alone would miss a single small eigenvalue, by a factor of 100, one time in 12


def probe(n: int, count: int = 1) -> Array:
    """Return columns of numbers of size 1/2 to 3/2 and either sign, the same every time."""
    values = np.random.default_rng(0).uniform(-1, 1, (count, n)).T
    return values + np.copysign(0.5, values)


def estimate(inverse: Factor | Restriction, deviations: Array) -> float:
    """Return the condition, from a solve with the probe and a step of inverse iteration."""
    return _iterate(inverse, deviations, 1)[0]


def whitened(factor: StructuredFactor, basis: Basis, roundoff: float) -> Whitened:
    """Return the restriction with its conditions, in one pass over the factor if they are small."""
    white, condition, coherent = None, factor.condition, factor.coherent
    if condition is None:
        white, trace = _with_trace(factor, basis)
        if MARGIN * ROUNDOFF * factor.drift * trace >= ALARM and factor.refine():
            white, trace = _with_trace(factor, basis)
        condition, coherent = trace, factor.drift * trace  # the trace bounds the Frobenius norm
        if ALARM / 100 < trace * max(roundoff, factor.width * ROUNDOFF / MARGIN) < np.inf:
            condition, aligned = _iterate(factor, factor.deviations, factor.width)
            coherent = max(factor.drift * max(trace, condition), aligned)
    restriction = Whitened(factor, basis, white)
    restriction.condition, restriction.coherent = condition, coherent
    return restriction


def unrestricted(factor: StructuredFactor, roundoff: float) -> Whitened:
    """As `whitened`, for an X without columns, so that M is A⁻¹."""
    basis = Basis(as_design(None, len(factor.deviations)), np.dtype(float))
    return whitened(factor, basis, roundoff)


def conditions(typical: float, bound: float) -> tuple[float, float]:
    """Return the condition and the coherent one that match a dense kernel's estimated errors."""
    return typical / ROUNDOFF, bound / MARGIN / ROUNDOFF


def alarming_error(condition: float, coherent: float, roundoff: float = ROUNDOFF) -> float:
    """Return a bound on the error of a logarithm if it calls for a warning, and otherwise 0.

    The work is in double precision. A larger `roundoff` is that of entries in single precision.
    """
    computed, given = MARGIN * ROUNDOFF * max(condition, coherent), roundoff * condition
    return max(computed, given) if computed >= ALARM or given >= SINGLE_ALARM else 0.0


def warn_of_error(cause: str, error: float, remedy: str) -> None:
    """Warn that a log-determinant may have an error of this size."""
    harm = "may have no correct digit" if error > 0.1 else f"may be off by {error:.0e}"
    warn(f"{cause}: its log-determinant {harm}. {remedy}", LinAlgWarning)


def warn_of_rounding(restriction: Restriction, name: str) -> None:
    """Warn if a covariance is so nearly singular that its log-likelihood is in doubt."""
    if error := alarming_error(restriction.condition, restriction.coherent):
        warn_of_likelihood(name, error)


def warn_of_likelihood(name: str, error: float) -> None:
    """Warn that the log-likelihood under a covariance may have an error of this size."""
    remedy = "So may the log-likelihood. Add a noise term, or raise the one that it has."
    warn_of_error(f"{name} is almost singular to working precision", error, remedy)


def _iterate(inverse: Factor | Restriction, deviations: Array, width: float) -> tuple[float, float]:
    """Return the condition, and ‖G‖₂ times the entries in a row that its eigenvector spans."""
    a = deviations[:, None]
    with np.errstate(all="ignore"):
        x = a * inverse.solve(a * probe(len(a)))
        size = norm(x)
        if not 0 < size < np.inf:
            return size, size
        x /= size
        root = norm(inverse.whiten(a * x))
    return max(size, root * root), root * root * min(float(abs(x).sum()) ** 2, width)


def _with_trace(factor: StructuredFactor, basis: Basis) -> tuple[Array, float]:
    """Return the whitened basis, and about the trace of G."""
    probes = factor.deviations * probe(basis.n, _PROBES).T
    columns = np.vstack([basis.columns.T, probes]).T  # column-major, which is faster to scale
    with np.errstate(over="ignore"):
        white, probed = np.hsplit(factor.whiten(columns), [basis.rank])
    root = norm(probed)
    return white, root * root / _PROBES
