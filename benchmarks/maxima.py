"""How often each fit reaches the highest maximum. Run: python benchmarks/maxima.py

The references come from maxima.json. One that is missing there, or that belongs to other data, is
computed, which takes about ten times as long as the fit, and is added to the file.
"""

import argparse
import json
import math
import re
import sys
import time
import warnings
from collections import Counter, defaultdict
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
from maxima_problems import SEEDED, real

from detkit_cy._reml import Point
from detkit_cy.mixed._likelihood import Likelihood

from timing import environment, verdict

TOLERANCE, TARGET = 0.01, 99


class References:
    """The maxima in a JSON file, each as [checksum of the data, log-likelihood]."""

    def __init__(self, path):
        self._path = path
        self._stored = json.loads(path.read_text()) if path.exists() else {}

    def of(self, key, problem):
        checksum, value = self._stored.get(key, (math.nan, None))
        if not math.isclose(checksum, problem.checksum, rel_tol=1e-6):
            value = round(float(problem.reference()), 4)
            self._stored[key] = float(f"{problem.checksum:.9g}"), value
            lines = (json.dumps(dict([item]))[1:-1] for item in sorted(self._stored.items()))
            self._path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return value


def problems(seeds, only):
    """Yield (fit, kind, name, problem) for those in whose "fit kind" the pattern `only` occurs."""
    for seed, (fit, kinds) in product(seeds, SEEDED.items()):
        for kind, make in kinds.items():
            if re.search(only, f"{fit} {kind}"):
                yield fit, kind, f"seed {seed}", make(np.random.default_rng([seed, *kind.encode()]))
    if fits := [fit for fit in SEEDED if re.search(only, f"{fit} real data")]:
        yield from ((fit, "real data", *rest) for fit, *rest in real() if fit in fits)


@contextmanager
def counting():
    """Yield a Counter of the values and the gradients of the likelihood that fits compute."""
    counts, make_point, make_likelihood = Counter(), Point.__init__, Likelihood.__init__

    def point(self, theta, value, differentiate, *args, **options):
        def counted():
            counts["gradients"] += 1
            return differentiate()

        counts["values"] += not isinstance(options.get("state"), Likelihood)
        make_point(self, theta, value, counted, *args, **options)

    def likelihood(*args, **options):
        counts["values"] += 1
        make_likelihood(*args, **options)

    with patch.object(Point, "__init__", point), patch.object(Likelihood, "__init__", likelihood):
        yield counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=10, help="problems of each kind")
    parser.add_argument("--only", default="", help="a regular expression for a fit or a kind")
    parser.add_argument("--largest", type=int, default=math.inf, help="skip problems of more rows")
    parser.add_argument("--references", type=Path, default=Path(__file__).with_suffix(".json"))
    options = parser.parse_args()
    print(environment())
    warnings.simplefilter("ignore")

    references, tallies = References(options.references), defaultdict(Counter)
    seeds = range(options.first, options.first + options.count)
    for fit, kind, name, problem in problems(seeds, options.only):
        if problem.n > options.largest:
            continue
        reference = references.of(key := f"{fit}, {kind}, {name}", problem)
        with counting() as counts:
            start = time.process_time()
            gap = reference - problem.fit()
        counts.update(problems=1, reached=int(gap <= TOLERANCE), higher=int(gap < -TOLERANCE))
        counts.update(seconds=time.process_time() - start)
        tallies[fit, kind].update(counts)
        if not gap <= TOLERANCE:
            print(f"{key}, n = {problem.n}: short by {gap:.3g}", flush=True)

    total, columns = Counter(), ("problems", "reached", "higher", "values", "gradients", "seconds")
    print(" " * 53, *(f"{column:>9}" for column in columns))
    for (fit, kind), tally in [*sorted(tallies.items()), (("all", ""), total)]:
        print(f"{fit:24} {kind:28}", *(f"{round(tally[column], 1):9}" for column in columns))
        total.update({} if tally is total else tally)
    label = f"Percent that reach the reference to {TOLERANCE}"
    return verdict(label, 100 * total["reached"] / total["problems"], TARGET)


if __name__ == "__main__":
    sys.exit(not main())
