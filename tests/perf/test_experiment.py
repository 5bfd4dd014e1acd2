import importlib
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from detkit_cy import LogDet

from support.counters import TASK_CLOCK, count_instead

SMALL = ["--size", "48", "--points", "4", "--rounds", "2"]


@pytest.fixture
def experiment(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("experiment")


def test_without_a_counter_it_draws_the_tally(experiment, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("platform.machine", lambda: "unknown")
    experiment.main([*SMALL, "--output", str(tmp_path)])
    printed, bar = capsys.readouterr()
    assert "by BLAS tally" in printed
    assert printed.splitlines()[-3].count("(always)") == 4
    assert "8/8" in bar
    for name in ("complexity.png", "experiment.png"):
        assert imread(tmp_path / name).std() > 0


def test_with_a_counter_it_divides_by_the_calibration(experiment, monkeypatch):
    count_instead(monkeypatch, TASK_CLOCK)
    monkeypatch.setattr(experiment, "get_instructions_per_task", lambda: 0.25)
    monkeypatch.setattr(experiment.InstructionCounter, "count", 100)
    count, source = experiment.operation_counter()
    assert (count(int), source) == (400, "hardware counter")


def test_it_stops_if_a_method_is_wrong(experiment, monkeypatch):
    monkeypatch.setattr(experiment, "printed_ld3", lambda *_, **__: LogDet(0.0, 1.0))
    with pytest.raises(SystemExit, match="disagree"):
        experiment.measure(8, [3], 1, lambda call: 0)


def test_crossover_passes_over_an_outlier(experiment):
    rho, flat = np.linspace(0, 1, 11), np.ones(11)
    falling = np.exp(0.43 - rho)
    falling[8] = 1.1
    assert experiment.crossover(rho, falling, flat) == "0.43"
    assert experiment.crossover(rho, flat / 2, flat) == "always"
    assert experiment.crossover(rho, flat * 2, flat) == "never"
