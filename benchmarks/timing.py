"""Side-by-side timing, shared by the benchmarks."""

import platform
import statistics
import time
from functools import cache

import numpy as np
import scipy
from scipy.linalg.blas import dgemm

# NumPy and SciPy each ship an OpenBLAS, whose idle threads spin for a while and slow the other.
REST_SECONDS = 0.25


def compare(contenders, rounds=3, seconds=0.3):
    """Return the median seconds per call of each function in the dict `contenders`.

    Contenders take turns, so that drift in the machine's speed falls on all of them alike.
    A turn is a rest, one call to warm up (kept if it outlasts the turn), then timed calls.
    """
    samples = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            time.sleep(REST_SECONDS)
            first = _time(function, 1)
            if first > seconds:
                samples[name].append(first)
                continue
            batch = max(1, int(1e-3 / _time(function, 1)))
            turn, end = [], time.perf_counter() + seconds
            while time.perf_counter() < end:
                turn.append(_time(function, batch))
            samples[name].append(statistics.median(turn))
    return {name: statistics.median(times) for name, times in samples.items()}


def _time(function, calls):
    start = time.perf_counter()
    for _ in range(calls):
        function()
    return (time.perf_counter() - start) / calls


@cache
def dgemm_rate(n=2048):
    """Return the floating-point operations per second of SciPy's dgemm on large matrices."""
    A = np.random.default_rng(0).standard_normal((n, n)).T
    C = np.empty_like(A)
    times = compare({"dgemm": lambda: dgemm(1.0, A, A, 0.0, C, overwrite_c=True)})
    return 2 * n**3 / times["dgemm"]


def verdict(label, measured, target, *, at_most=False):
    """Print a figure beside its target, and return whether it meets it."""
    met = measured <= target if at_most else measured >= target
    bound = "at most" if at_most else "at least"
    print(f"{label}: {measured:.3g} (target: {bound} {target:g}) {'met' if met else 'MISSED'}")
    return met


def peak_memory():
    """Return the most bytes that this process has held at once (Linux)."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))


def environment():
    """Describe the software under test, for the head of a report."""
    return (
        f"{platform.machine()}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}"
    )
