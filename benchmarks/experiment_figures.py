"""The cases and methods of experiment.py, and its two figures."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from detkit_cy.perf import complexity, paper_complexity


class Case(NamedTuple):
    sym_pos: bool
    X_orth: bool


class Variant(NamedTuple):
    label: str
    method: str
    colour: str
    prepared: bool = False


CASES = [Case(True, True), Case(True, False), Case(False, True), Case(False, False)]
VARIANTS = [
    LEGACY := Variant("LD1 legacy", "legacy", "#000000"),
    PROJ := Variant("LD2 proj", "proj", "#e69f00"),
    Variant("LD3 comp", "comp", "#cc79a7"),
    PRINTED := Variant("LD3, random basis", "comp", "#0072b2"),
    GIVEN_XP := Variant("LD3, Xp given", "comp", "#0072b2", prepared=True),
    Variant("elim", "elim", "#009e73"),
    GIVEN_DESIGN := Variant("elim, Design given", "elim", "#009e73", prepared=True),
]
RHO = np.linspace(0, 1, 101)


def case_name(case):
    return (
        f"{'SPD' if case.sym_pos else 'general'} A, {'orthonormal' if case.X_orth else 'general'} X"
    )


def draw_complexity(path):
    """Draw the paper's table above the true counts of our methods."""
    figure, (top, bottom) = _grid("the paper's table, per $n^3$", "our multiply-adds per $n^3$")
    for case, printed, ours in zip(CASES, top, bottom, strict=True):
        _draw_model(ours, case)
        for variant in (LEGACY, PROJ, PRINTED, GIVEN_XP):
            for gamma, extra in {0.5: {}, 1: {"linewidth": 0.6}}.items():
                options = {"gamma": gamma, "delta": int(not variant.prepared), **case._asdict()}
                cost = paper_complexity(RHO, variant.method, **options)
                printed.plot(RHO, cost, **_line(variant) | extra)
    keys = [Line2D([], [], label=variant.label, **_line(variant)) for variant in VARIANTS]
    title = "Complexity. Top row: γ = ½ thick, γ = 1 thin; δ = 0 where Xp is given"
    _save(figure, keys, title, path)


def draw_measurements(path, rho, operations, seconds, source, setting):
    """Draw the counted operations, over the model's curves, above the times."""
    figure, (top, bottom) = _grid(f"multiply-adds per $n^3$ ({source})", "time (ms)")
    for case, counted, timed in zip(CASES, top, bottom, strict=True):
        _draw_model(counted, case, linewidth=0.8)
        for variant in VARIANTS:
            line, dots = _line(variant) | {"linewidth": 0.8}, _dots(variant)
            counted.plot(rho, operations[case, variant], **line | dots | {"linestyle": "none"})
            timed.plot(rho, 1e3 * seconds[case, variant], **line | dots)
    keys = [Line2D([], [], label=v.label, **_line(v) | _dots(v)) for v in VARIANTS]
    title = f"loggdet of the ECG matrix, {setting}. Top row: dots are counted, curves are the model"
    _save(figure, keys, title, path)


def _draw_model(axis, case, **style):
    for variant in VARIANTS:
        if variant is not PRINTED:
            cost = complexity(RHO, variant.method, prepared=variant.prepared, **case._asdict())
            axis.plot(RHO, cost, **_line(variant), **style)


def _line(variant):
    return {"color": variant.colour, "linestyle": ":" if variant.prepared else "-"}


def _dots(variant):
    return {"marker": "o", "markersize": 3.5, "fillstyle": "none" if variant.prepared else "full"}


def _grid(*labels):
    figure = Figure(figsize=(12, 7), layout="constrained")
    axes = figure.subplots(len(labels), len(CASES), sharex=True, sharey="row")
    for row, label in zip(axes, labels, strict=True):
        row[0].set_ylabel(label)
    for column, case in zip(axes.T, CASES, strict=True):
        column[0].set_title(case_name(case), fontsize="medium")
        column[-1].set(xlabel="p / n", xlim=(0, 1))
    return figure, axes


def _save(figure, keys, title, path):
    for axis in figure.axes:
        axis.set_ylim(bottom=0)
        axis.grid(alpha=0.3)
    figure.suptitle(title)
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig(path, dpi=100)
