"""The plots of a kriging model's variograms, and of its leave-one-out errors."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special

from detkit_cy._extras import new_figure
from detkit_cy._input import Array

from ._variogram import Variogram

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTERVAL = 1.959964  # in standard deviations, for 95 %
# More points than this are drawn small, as an image.
_MOST_POINTS = 2000
_GUIDE: dict[str, Any] = {"color": "0.3", "linewidth": 0.8}


def plot_variograms(variograms: list[Variogram]) -> "Figure":
    """Draw a panel for each variogram, with a larger dot for a bin of more pairs."""
    columns = len(variograms) if len(variograms) <= 4 else 3
    rows = -(-len(variograms) // columns)
    figure: Figure = new_figure(2.4 + 2.4 * columns, 0.2 + 3 * rows)
    for k, (label, lag, semivariance, pairs, fitted_lag, fitted) in enumerate(variograms):
        panel = figure.add_subplot(rows, columns, k + 1, sharey=figure.axes[0] if k else None)
        sizes = 6 + 30 * np.sqrt(pairs / pairs.max(initial=1))
        panel.scatter(lag, semivariance, sizes, label="empirical", clip_on=False)
        panel.plot(fitted_lag, fitted, color="C1", label="fitted")
        panel.set_xlabel(label, parse_math=False)
        panel.set(xlim=(0, fitted_lag[-1]), ylabel="" if k % columns else "semivariance")
        panel.tick_params(labelleft=not k % columns)
    figure.axes[0].set_ylim(bottom=0)
    figure.axes[0].legend(loc="lower right")
    return figure


def plot_leave_one_out(y: Array, mean: Array, variance: Array) -> "Figure":
    """Draw y and the standardized errors against the predictions, and a normal quantile plot."""
    known = np.isfinite(variance)
    y, mean = y[known], mean[known]
    errors, many = (y - mean) / np.sqrt(variance[known]), len(y) > _MOST_POINTS
    figure: Figure = new_figure(9.6, 3.2)
    left, middle, right = figure.subplots(1, 3)
    style = {"markersize": 1 if many else 3, "markeredgewidth": 0, "rasterized": many}

    left.plot(mean, y, "o", **style)
    left.axline((mean[0], mean[0]), slope=1, **_GUIDE)
    left.set(xlabel="predicted from the others", ylabel="observed")
    left.set_title(f"root mean square error {np.sqrt(np.mean((y - mean) ** 2)):.3g}", size="medium")

    middle.plot(mean, errors, "o", **style)
    for limit in -_INTERVAL, _INTERVAL:
        middle.axhline(limit, **_GUIDE)
    middle.set(xlabel="predicted from the others", ylabel="standardized error")
    middle.set_title(
        f"95 % intervals cover {100 * np.mean(abs(errors) < _INTERVAL):.1f} %", size="medium"
    )

    quantiles = scipy.special.ndtri((np.arange(len(y)) + 0.5) / len(y))
    right.plot(quantiles, np.sort(errors), "o", **style)
    right.axline((0, 0), slope=1, **_GUIDE)
    right.set(xlabel="normal quantile", ylabel="standardized error")
    return figure
