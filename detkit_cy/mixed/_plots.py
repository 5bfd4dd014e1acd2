"""The plots of a mixed model's random effects, residuals and marginal means."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.special

from detkit_cy._extras import needs_extra
from detkit_cy._input import Array

from ._labels import text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTERVAL = 1.959964  # in standard errors, for 95 %
# More levels than this are not named, and more points than this are drawn small, as an image.
_MOST_NAMED, _MOST_POINTS = 40, 2000
# Along an axis, the most numbers that get a tick each, and the most letters that fit unturned.
_MOST_TICKS, _MOST_LETTERS = 12, 45
# A user's text is shown as it is, even with dollar signs.
_PLAIN: dict[str, Any] = {"parse_math": False}


def random_effects(factors: dict[str, tuple[pd.DataFrame, pd.DataFrame]]) -> "Figure":
    """Draw a row of panels for each factor's effects and errors, sorted by the first effect."""
    heights = [1.0 + 0.15 * len(e) if len(e) <= _MOST_NAMED else 3.0 for e, _ in factors.values()]
    widest = max(effects.shape[1] for effects, _ in factors.values())
    figure = _figure(1.6 + 2.6 * widest, sum(heights))
    grid = figure.add_gridspec(len(factors), height_ratios=heights)
    for row, (name, (effects, errors)) in enumerate(factors.items()):
        panels = grid[row].subgridspec(1, effects.shape[1]).subplots(sharey=True, squeeze=False)[0]
        order = np.argsort(effects.iloc[:, 0].to_numpy())
        ranks, named = np.arange(1, len(order) + 1), len(order) <= _MOST_NAMED
        for j, panel in enumerate(panels):
            mode, margin = effects.to_numpy()[order, j], _INTERVAL * errors.to_numpy()[order, j]
            # One line with gaps is drawn far faster than a line for each level.
            ends = np.column_stack([mode - margin, mode + margin, np.nan * mode]).ravel()
            many = len(order) > _MOST_POINTS
            panel.plot(
                ends, ranks.repeat(3), color="0.7", linewidth=1.2 if named else 0.5, rasterized=many
            )
            panel.plot(mode, ranks, "o", markersize=4 if named else 1, rasterized=many)
            panel.axvline(0, color="0.3", linewidth=0.8)
            panel.set_xlabel(effects.columns[j], **_PLAIN)
        panels[0].set_ylabel(name if named else f"{name}, by rank", **_PLAIN)
        if named:
            labels = [text(level) for level in effects.index[order]]
            panels[0].set_yticks(ranks, labels, fontsize="small", **_PLAIN)
    return figure


def residuals(fitted: Array, scaled: Array) -> "Figure":
    """Draw residuals against the fitted values, and against the quantiles of a normal."""
    figure, many = _figure(7.2, 3.2), len(fitted) > _MOST_POINTS
    left, right = figure.subplots(1, 2, sharey=True)
    style = {"markersize": 1 if many else 3, "markeredgewidth": 0, "rasterized": many}
    left.plot(fitted, scaled, "o", **style)
    left.axhline(0, color="0.3", linewidth=0.8)
    left.set(xlabel="fitted value", ylabel="scaled residual")
    quantiles = scipy.special.ndtri((np.arange(len(scaled)) + 0.5) / len(scaled))
    right.plot(quantiles, np.sort(scaled), "o", **style)
    # The line through the quartiles, since residuals spread less than the noise does.
    quartiles = [0.25, 0.75]
    points = zip(scipy.special.ndtri(quartiles), np.quantile(scaled, quartiles), strict=True)
    right.axline(*points, color="0.3", linewidth=0.8)
    right.set(xlabel="normal quantile")
    return figure


def means(table: pd.DataFrame, along: str, response: str) -> "Figure":
    """Draw means and their intervals along one factor, in a colour for each cell of the others."""
    levels = table.index.unique(along)
    is_number = levels.dtype.kind in "iuf"
    places = levels.to_numpy(float) if is_number else np.arange(len(levels))
    gap = np.diff(np.sort(places)).min() if len(places) > 1 else 1
    others = [name for name in table.index.names if name != along]
    series = list(table.groupby(others, sort=False)) if others else [((), table)]
    # Upright labels take a sixth of an inch each.
    width = 5.4 if is_number else np.clip(len(levels) / 6 + 1, 5.4, 24)
    figure = _figure(width + 1.2 * bool(others), 3.6)
    panel = figure.subplots()
    for j, (_, rows) in enumerate(series):
        x = places[levels.get_indexer(rows.index.get_level_values(along))]
        x, rows = np.sort(x), rows.iloc[np.argsort(x)]
        shift = 0.3 * gap * (j - (len(series) - 1) / 2) / len(series)
        margin, style = rows["upper"] - rows["estimate"], "o-" if others or is_number else "o"
        panel.errorbar(x + shift, rows["estimate"].to_numpy(), margin.to_numpy(), fmt=style)
    if not is_number or len(levels) <= _MOST_TICKS:
        labels = [f"{level:g}" if is_number else text(level) for level in levels]
        is_crowded = sum(map(len, labels)) > _MOST_LETTERS
        panel.set_xticks(places, labels, rotation=90 * is_crowded, **_PLAIN)
    panel.set_xlim(places.min() - gap / 2, places.max() + gap / 2)
    panel.set_xlabel(along, **_PLAIN)
    panel.set_ylabel(f"mean of {response}", **_PLAIN)
    if others:
        handles: list[Any] = panel.containers
        legend = figure.legend(handles, ["level"] * len(series), loc="outside right upper")
        legend.set_title(":".join(others))
        legend.get_title().set(**_PLAIN)
        # Set afterwards, since a legend leaves out labels that begin with an underscore.
        for label, (cell, _) in zip(legend.get_texts(), series, strict=True):
            label.set(text=text(cell), **_PLAIN)
    return figure


def _figure(width: float, height: float) -> "Figure":
    with needs_extra("plot", "A plot"):
        import matplotlib.pyplot as plt
    return plt.figure(figsize=(width, height), layout="constrained")
