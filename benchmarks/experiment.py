"""Rerun the paper's Section 5 on the ECG matrix, with elimination added.

Draws complexity.png and experiment.png, and prints the p/n from which each method beats LD1.
With --rounds 0 it takes no timings and draws nothing, which suits an emulated processor.
"""

import argparse
import itertools
import math
import time
from functools import partial
from pathlib import Path

import numpy as np
from experiment_figures import (
    CASES,
    GIVEN_DESIGN,
    GIVEN_XP,
    LEGACY,
    PRINTED,
    VARIANTS,
    case_name,
    draw_complexity,
    draw_measurements,
)
from numpy.polynomial import Polynomial
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from detkit_cy import Design, get_instructions_per_task, loggdet, ortho_complement
from detkit_cy._kernels import dense
from detkit_cy.datasets import covariance_matrix, design_matrix
from detkit_cy.perf import InstructionCounter, Tally, counter_status

from timing import environment

RUNS = list(itertools.product(CASES, VARIANTS))
AGREEMENT = 1e-6


def printed_ld3(A, X, random, **options):
    """LD3 as the paper has it, on BLAS 3: orthonormalize a random matrix against X to get Xp."""
    Q = X if options["X_orth"] else dense.householder_qr(X, 0, X.shape[1])[0]
    rest = random - dense.matmul(Q, dense.matmul(Q, random, adjoint_a=True))
    return loggdet(A, X, dense.householder_qr(rest, 0, rest.shape[1])[0], **options)


def calls(A, X, rng):
    """Return a call for each of RUNS. As in the paper, the cases differ only in their flags."""
    n, p = X.shape
    Xp = np.empty((n, n - p), order="F")
    ortho_complement(Xp, X)
    functions = {
        PRINTED: partial(printed_ld3, A, X, rng.standard_normal((n - p, n)).T),
        GIVEN_XP: partial(loggdet, A, X, Xp),
        GIVEN_DESIGN: partial(loggdet, A, Design(X)),
    }
    return {
        (case, variant): partial(
            functions.get(variant, partial(loggdet, A, X)),
            method=variant.method,
            check=False,
            **case._asdict(),
        )
        for case, variant in RUNS
    }


def operation_counter():
    """Return a function that gives a call's result and multiply-adds, and their source's name."""
    status = counter_status()
    cost = get_instructions_per_task(max_n=512) if status else math.nan
    hardware = math.isfinite(cost)
    if hardware:
        print(f"One multiply-add is {cost:.3f} instructions.")
    else:
        print(status.reason or "The hardware counter could not be calibrated.")

    def count(call):
        with InstructionCounter() if hardware else Tally() as counter:
            result = call()
        return result, counter.count / cost if hardware else counter.multiply_adds

    return count, "hardware counter" if hardware else "BLAS tally"


def measure(n, columns, rounds, count):
    """Return the multiply-adds per n³ and the least seconds, for each of RUNS and each p."""
    A, X = covariance_matrix(n), design_matrix(n, n - 1, ortho=True)
    operations = {run: np.empty(len(columns)) for run in RUNS}
    seconds = {run: np.full(len(columns), np.inf) for run in RUNS}
    rng = np.random.default_rng(0)
    # The first turn counts, and the others time. Turns are outermost and shuffled, so that no
    # disturbance spoils all timings of one point.
    steps = [(turn, i) for turn in range(1 + rounds) for i in rng.permutation(len(columns))]
    for call in calls(A[:3, :3].copy(), np.eye(3, 1), rng).values():
        call()  # so that no count includes what a first call loads
    for turn, i in tqdm(steps, desc="experiment"):
        runs, values = list(calls(A, X[:, : columns[i]].copy(), rng).items()), []
        rng.shuffle(runs)
        for run, call in runs:
            if turn == 0:
                result, work = count(call)
                operations[run][i] = work / n**3
            else:
                start = time.perf_counter()
                result = call()
                seconds[run][i] = min(seconds[run][i], time.perf_counter() - start)
            values.append(result.value)
        if not np.ptp(values) < AGREEMENT:
            raise SystemExit(f"The methods disagree by {np.ptp(values):.1e} at p = {columns[i]}.")
    return operations, seconds


def crossover(rho, cost, baseline):
    """Spell the ρ at which a switch from `baseline` to `cost` gains most over all the points."""
    excess = np.log(cost / baseline)
    first = np.argmax(np.cumsum([0, *excess]))
    if first in (0, len(rho)):
        return "never" if first else "always"
    return f"{np.interp(0, excess[[first, first - 1]], rho[[first, first - 1]]):.2f}"


def print_table(title, variants, cell):
    print(f"\n{title}\n")
    print("| Method | " + " | ".join(map(case_name, CASES)) + " |")
    print("|---" * (len(CASES) + 1) + "|")
    for variant in variants:
        print(f"| {variant.label} | " + " | ".join(cell(case, variant) for case in CASES) + " |")


def print_crossovers(unit, rho, costs):
    print_table(
        f"The p/n above which each method beats LD1, in {unit}",
        VARIANTS[1:],
        lambda case, variant: crossover(rho, costs[case, variant], costs[case, LEGACY]),
    )


def print_counts(rho, operations, source):
    """Read the crossovers off cubics that are fitted to the counts, as the paper's curves are."""
    cubics = {run: Polynomial.fit(rho, operations[run], 3, w=1 / operations[run]) for run in RUNS}
    fine = np.linspace(rho[0], rho[-1], 200)
    print_crossovers(f"operations, by {source}", fine, {run: cubics[run](fine) for run in RUNS})
    print_table(
        "Multiply-adds per n³ at p/n = 0.5", VARIANTS, lambda *run: f"{cubics[run](0.5):.2f}"
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    figures = Path(__file__).parents[1] / "docs" / "figures"
    parser.add_argument("--size", type=int, default=512, help="n, from 5 to 2701")
    parser.add_argument("--points", type=int, default=17, help="values of p, from 1 to n - 1")
    parser.add_argument("--rounds", type=int, default=20, help="timings, of which the least counts")
    parser.add_argument("--threads", type=int, default=1, help="BLAS threads")
    parser.add_argument("--output", type=Path, default=figures, help="folder for the figures")
    options = parser.parse_args(arguments)
    for name, least in {"size": 5, "points": 4, "rounds": 0, "threads": 1}.items():
        if getattr(options, name) < least:
            parser.error(f"--{name} must be at least {least}")
    options.output.mkdir(parents=True, exist_ok=True)

    n = options.size
    setting = f"n = {n}, {options.threads} BLAS thread{'s' * (options.threads > 1)}"
    print(f"{environment()}, {setting}")
    columns = np.unique(np.linspace(1, n - 1, options.points).round().astype(int))
    with threadpool_limits(options.threads):
        count, source = operation_counter()
        operations, seconds = measure(n, columns, options.rounds, count)
    rho = columns / n
    print_counts(rho, operations, source)
    if not options.rounds:
        return
    print_crossovers("time", rho, seconds)
    middle = {run: 1e3 * np.interp(0.5, rho, seconds[run]) for run in RUNS}
    print_table("Milliseconds at p/n = 0.5", VARIANTS, lambda *run: f"{middle[run]:.1f}")
    draw_complexity(options.output / "complexity.png")
    draw_measurements(options.output / "experiment.png", rho, operations, seconds, source, setting)
    print(f"\nFigures are in {options.output}")


if __name__ == "__main__":
    main()
