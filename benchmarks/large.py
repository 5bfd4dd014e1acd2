"""loggdet in place at an order where threaded potrf crashes: python benchmarks/large.py

A is the AR(1) matrix r^|i - j| and X a column of ones, for which gdet has a closed form.
The default order needs 5 GB and a few minutes.
"""

import argparse
import time

import numpy as np

from detkit_cy import loggdet

from timing import environment, peak_memory, verdict


def autoregressive(n, r):
    """Return (A, log gdet(A, ones)), with no temporary of the size of A."""
    powers = r ** abs(np.arange(1 - n, n))
    A = np.lib.stride_tricks.sliding_window_view(powers, n)[::-1].copy()
    return A, (n - 1) * np.log1p(-r * r) + np.log((n * (1 - r) + 2 * r) / (1 + r))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=24_000)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--general", action="store_true", help="take LU, with sym_pos=False")
    options = parser.parse_args()
    print(environment())

    A, exact = autoregressive(options.n, 0.99)
    claim = False if options.general else None
    start = time.perf_counter()
    value, _ = loggdet(
        A, np.ones(len(A)), None, options.method, claim, overwrite_A=True, progress=True
    )
    print(f"n = {len(A):,}: {time.perf_counter() - start:.1f} s, log gdet = {value:.9f}")
    verdict("error against the closed form", abs(value - exact), 1e-7, at_most=True)
    verdict(
        "peak memory of the process over the size of A",
        peak_memory() / A.nbytes,
        1.15,
        at_most=True,
    )
