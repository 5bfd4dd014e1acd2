import math
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from detkit_cy.perf import Tally, _calibration, get_instructions_per_task
from detkit_cy.perf._calibration import asymptote

from support.counters import TASK_CLOCK, count_instead, needs_hardware, refuse

SIZES = np.geomspace(128, 1024, 7).round()
TASKS = ["matmul", "gramian", "cholesky", "lu"]


@pytest.mark.parametrize(
    ("a", "b", "c"),
    [(0.3, 40, 0), (5, 900, 35), (0.4, 10, -100), (2, 10, 300), (7, 0, 0), (1e-9, 1e-7, 3)],
)
def test_asymptote_of_a_homographic_curve(a, b, c):
    assert asymptote(SIZES, (a * SIZES + b) / (SIZES + c)) == pytest.approx(a, rel=1e-6, abs=0)


def test_asymptote_of_a_noisy_cubic_cost(rng):
    exact = (0.35 * SIZES**3 + 30 * SIZES**2 + 200 * SIZES + 2e4) / SIZES**3
    assert exact[-1] > 0.35 * 1.08
    for _ in range(20):
        noisy = exact * rng.normal(1, 0.002, len(SIZES))
        assert asymptote(SIZES, noisy) == pytest.approx(0.35, rel=0.02)


@pytest.mark.parametrize("ratios", [SIZES, 1 / SIZES, SIZES**-3], ids=["n", "1/n", "1/n^3"])
def test_a_curve_that_does_not_level_off_has_no_asymptote(ratios):
    with pytest.warns(RuntimeWarning, match="not levelled off"):
        assert math.isnan(asymptote(SIZES, ratios))


class ImaginaryProcessor(Tally):
    """Retires 0.4 instructions per multiply-add of the kernels, and some more of lower order."""

    @property
    def count(self):
        return 0.4 * self.multiply_adds + 20 * self.multiply_adds ** (2 / 3)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("task", TASKS)
def test_every_task_finds_the_cost_of_one_multiply_add(monkeypatch, task, dtype):
    monkeypatch.setattr(_calibration, "InstructionCounter", ImaginaryProcessor)
    cost = get_instructions_per_task(task, dtype, min_n=40, max_n=160)
    assert cost == pytest.approx(0.4, rel=1e-3)


@pytest.mark.parametrize("task", TASKS)
def test_every_size_is_measured_through_the_system_call(monkeypatch, task):
    count_instead(monkeypatch, TASK_CLOCK)
    monkeypatch.setattr(_calibration, "asymptote", lambda *points: points)
    with threadpool_limits(1):
        sizes, nanoseconds = get_instructions_per_task(task, min_n=50, max_n=200, num_n=3)
    assert sizes.tolist() == [50, 100, 200]
    assert (nanoseconds > 0).all()


def test_no_counter_gives_nan_and_says_why(monkeypatch):
    refuse(monkeypatch)
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.warns(RuntimeWarning, match="NaN.*only Linux"):
        assert math.isnan(get_instructions_per_task())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"task": "qr"}, ValueError, "task is 'qr'.*gramian"),
        ({"dtype": np.longdouble}, TypeError, "dtype"),
        ({"num_n": 2}, ValueError, "num_n is 2"),
        ({"max_n": 130}, ValueError, "max_n is 130"),
        ({"min_n": 1, "max_n": 2}, ValueError, "Raise max_n"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        get_instructions_per_task(**options)


@needs_hardware
def test_hardware_cost_of_a_multiply_add_is_alike_in_all_tasks():
    with threadpool_limits(1):
        costs = [get_instructions_per_task(task, max_n=512) for task in TASKS]
    assert 1 / 64 < min(costs) <= max(costs) < 2 * min(costs)
