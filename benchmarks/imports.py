"""The cost of importing, beside scipy.linalg's: python benchmarks/imports.py"""

import statistics
import subprocess
import sys

from timing import environment

MODULES = ("scipy.linalg", "detkit_cy", "detkit_cy.gp")


def import_time(module):
    """Seconds in a new interpreter."""
    code = f"from time import perf_counter as now; t = now(); import {module}; print(now() - t)"
    return float(subprocess.check_output([sys.executable, "-P", "-c", code]))


if __name__ == "__main__":
    print(environment())
    rounds = [[import_time(module) for module in MODULES] for _ in range(15)]
    for k, module in enumerate(MODULES):
        seconds = statistics.median(times[k] for times in rounds)
        ratio = statistics.median(times[k] / times[0] for times in rounds)
        print(f"{module}: {1e3 * seconds:.0f} ms, {ratio:.2f} of scipy.linalg")
