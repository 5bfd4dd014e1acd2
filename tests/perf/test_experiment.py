import importlib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from detkit_cy import LogDet
from detkit_cy.perf import complexity, paper_complexity

from support.counters import TASK_CLOCK, count_instead

SMALL = ["--size", "48", "--points", "4", "--rounds", "2"]
RHO = np.array([1, 16, 32, 47]) / 48


@pytest.fixture
def experiment(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("experiment")


def curve(panel, colour, linestyle="-", marker="None"):
    """The x and y of the first line of that style."""
    return next(
        line.get_xydata().T
        for line in panel.lines
        if (line.get_color(), line.get_linestyle(), line.get_marker())
        == (colour, linestyle, marker)
    )


def test_without_a_counter_it_draws_the_tally(experiment, monkeypatch, tmp_path, capsys):
    saved = {}
    monkeypatch.setattr(Figure, "savefig", lambda self, path, **_: saved.update({path: self}))
    monkeypatch.setattr("platform.machine", lambda: "unknown")
    experiment.main([*SMALL, "--output", str(tmp_path)])
    printed, bar = capsys.readouterr()
    assert "by BLAS tally" in printed
    assert "| elim, Design given" + " | always" * 4 in printed
    assert "12/12" in bar

    models, results = (
        saved[tmp_path / f"{name}.png"].axes for name in ("complexity", "experiment")
    )
    assert "BLAS tally" in results[0].get_ylabel()
    for column, case in enumerate(experiment.CASES):
        assert results[column].get_title() == experiment.case_name(case)
        for variant in experiment.VARIANTS[:2]:
            ours = partial(complexity, method=variant.method, **case._asdict())
            rho, cost = curve(models[column], variant.colour)
            assert_allclose(cost, paper_complexity(rho, variant.method, **case._asdict()))
            rho, cost = curve(models[4 + column], variant.colour)
            assert_allclose(cost, ours(rho))
            # The tally has terms of order n² as well, which at this size are a few hundredths.
            rho, counted = curve(results[column], variant.colour, "None", "o")
            assert_allclose(rho, RHO)
            assert_allclose(counted, ours(RHO), rtol=0.05, atol=0.05)
            assert (curve(results[4 + column], variant.colour, marker="o")[1] > 0).all()


def test_without_timings_it_prints_the_counts_and_draws_nothing(
    experiment, monkeypatch, tmp_path, capsys
):
    monkeypatch.setattr("platform.machine", lambda: "unknown")
    experiment.main(["--size", "96", "--points", "5", "--rounds", "0", "--output", str(tmp_path)])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()]
    crossovers, _ = (row[1:] for row in rows if row[0] == "| LD3, Xp given")
    _, counts = (row[1:] for row in rows if row[0] == "| LD2 proj")
    rho = np.linspace(0, 1, 1001)
    cheaper = complexity(rho, "comp", X_orth=True, prepared=True) < complexity(rho, "legacy")
    assert float(crossovers[0]) == pytest.approx(rho[cheaper][0], abs=0.02)
    assert float(counts[0]) == pytest.approx(complexity(0.5, "proj", X_orth=True), abs=0.03)
    assert not list(tmp_path.iterdir())


def test_the_figure_of_the_models_is_written(experiment, tmp_path):
    experiment.draw_complexity(tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_with_a_counter_it_divides_by_the_calibration(experiment, monkeypatch):
    count_instead(monkeypatch, TASK_CLOCK)
    monkeypatch.setattr(experiment, "get_instructions_per_task", lambda **_: 0.25)
    monkeypatch.setattr(experiment.InstructionCounter, "count", 100)
    count, source = experiment.operation_counter()
    assert (count(int), source) == ((0, 400), "hardware counter")


def test_it_stops_if_a_method_is_wrong(experiment, monkeypatch):
    monkeypatch.setattr(experiment, "printed_ld3", lambda *_, **__: LogDet(0.0, 1.0))
    with pytest.raises(SystemExit, match="disagree"):
        experiment.measure(8, [3], 0, lambda call: (call(), 0))


def test_crossover_passes_over_an_outlier(experiment):
    rho, flat = np.linspace(0, 1, 11), np.ones(11)
    falling = np.exp(0.43 - rho)
    falling[8] = 1.1
    assert experiment.crossover(rho, falling, flat) == "0.43"
    assert experiment.crossover(rho, flat / 2, flat) == "always"
    assert experiment.crossover(rho, flat * 2, flat) == "never"
