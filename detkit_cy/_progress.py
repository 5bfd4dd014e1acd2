"""A progress bar that follows the multiply-adds of the compiled kernels."""

from collections.abc import Iterator
from contextlib import contextmanager

from ._extras import progress_bar
from ._kernels.monitor import Monitor


@contextmanager
def show_progress(expected: float, label: str) -> Iterator[None]:
    """Show the work done in the block against `expected`, which grows if it proves too small."""
    with progress_bar(total=max(expected, 1), desc=label, unit="MAC", unit_scale=True) as bar:

        def report(done: float) -> None:
            if done > bar.total:
                bar.total = done + expected / 2
            bar.update(done - bar.n)

        with Monitor(report) as monitor:
            yield
        bar.total = bar.n = max(monitor.multiply_adds, 1)
