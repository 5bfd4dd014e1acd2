"""Draw the errors of predictions one after another, each given some earlier ones."""

import math

import numpy as np

from detkit_cy._input import Array
from detkit_cy._kernels.spatial.blocks import substitute

from ._neighbors import Pattern

# The variances of the draws are estimated from this many trials, which gives their deviations to
# 1.6 %. They count as wrong if an estimate is this many standard errors off.
_TRIALS, _SIGNIFICANT = 2048, 5.0
# The trials are made in batches of about this many entries, and of these fewest and most columns.
_BATCH_ENTRIES, _BATCH_COLUMNS = 1 << 19, (8, 256)


def simulate(
    pattern: Pattern, weights: Array, innovations: Array, variances: Array, normals: Array
) -> Array:
    """Turn standard `normals`, in place, into columns whose rows have these `variances`.

    `weights` are those of each point's contrast with its neighbours in `pattern`, and `innovations`
    are the variances of those contrasts. Few neighbours leave the variances that result somewhat
    off, mostly too low, and then each row is rescaled.
    """
    inherited = _inherited_variances(pattern, weights, np.sqrt(innovations)[:, None])
    actual = innovations + inherited
    normals *= np.sqrt(innovations)[:, None]
    substitute(pattern.index, weights, pattern.sequence, normals, False)
    errors = np.maximum(inherited, variances / 2) * math.sqrt(2 / _TRIALS)
    if (abs(actual - variances) > _SIGNIFICANT * errors).any():
        normals *= np.sqrt(np.divide(variances, actual, np.zeros(len(actual)), where=actual > 0))[
            :, None
        ]
    return normals


def _inherited_variances(pattern: Pattern, weights: Array, deviations: Array) -> Array:
    """Estimate the variance of the part of each draw that comes from the earlier ones."""
    rng, squares = np.random.default_rng(0), np.zeros(len(deviations))
    columns = int(np.clip(_BATCH_ENTRIES // len(deviations), *_BATCH_COLUMNS))
    for start in range(0, _TRIALS, columns):
        signs = rng.integers(2, size=(len(deviations), min(columns, _TRIALS - start)), dtype=bool)
        own = (2 * signs.view(np.int8) - 1) * deviations
        draws = own.copy()
        substitute(pattern.index, weights, pattern.sequence, draws, False)
        draws -= own
        squares += np.einsum("ij,ij->i", draws, draws)
    return squares / _TRIALS
