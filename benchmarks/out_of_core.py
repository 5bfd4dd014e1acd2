"""A matrix larger than the memory of two Dask workers, undisturbed and with one of them killed.

python benchmarks/out_of_core.py [n]

The workers spill to the temporary directory (TMPDIR), which needs room for twice A.
"""

import logging
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

from detkit_cy import loggdet

from timing import environment, peak_memory, verdict

WORKER_MEMORY = 450e6
TILE = 1000
RHO = 0.999


def autoregression(s, t):
    return np.exp(np.log(RHO) * abs(s[:, None] - t))


@contextmanager
def watch_disk(folder):
    """Yield a list that receives the bytes in the folder every second."""
    sizes, done = [0], threading.Event()

    def watch():
        while not done.wait(1):
            with suppress(FileNotFoundError):
                sizes.append(sum(file.stat().st_size for file in Path(folder).rglob("*")))

    threading.Thread(target=watch).start()
    try:
        yield sizes
    finally:
        done.set()


def measure(n, kill_after=None):
    """Return the seconds, the value, its error and the workers lost, on a fresh cluster."""
    t = da.arange(float(n), chunks=TILE)
    A = da.blockwise(autoregression, "ij", t, "i", t, "j", dtype=float, align_arrays=False)
    exact = (n - 1) * np.log1p(-(RHO**2)) + np.log(((n - 2) * (1 - RHO) + 2) / (1 + RHO))
    with (
        tempfile.TemporaryDirectory() as folder,
        watch_disk(folder) as spilled,
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=WORKER_MEMORY,
            local_directory=folder,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        before = set(client.run(os.getpid).values())
        killer = threading.Timer(kill_after, os.kill, [min(before), signal.SIGKILL])
        if kill_after is not None:
            killer.start()
        start = time.perf_counter()
        try:
            value = loggdet(A, np.ones(n)).value
        finally:
            killer.cancel()
        seconds = time.perf_counter() - start
        lost = len(before - set(client.run(os.getpid).values()))
        held = sum(client.run(peak_memory).values())
    print(
        f"{seconds:.0f} s, {lost} worker lost; the workers' peaks sum to {held / 1e6:.0f} MB, "
        f"with up to {max(spilled) / 1e6:.0f} MB on disk"
    )
    return seconds, value, abs(value / exact - 1), lost


def main(n):
    if shutil.disk_usage(tempfile.gettempdir()).free < 16 * n * n:
        sys.exit(f"Set TMPDIR to a disk with {16 * n * n / 1e9:.0f} GB free, or pass a smaller n.")
    print(environment())
    print(f"n = {n:,}: A is {8 * n * n / 1e6:.0f} MB, its factor {4 * n * (n + TILE) / 1e6:.0f} MB")
    seconds, value, error, _ = measure(n)
    _, again, _, lost = measure(n, kill_after=seconds / 2)
    print(f"The client peaked at {peak_memory() / 1e6:.0f} MB")
    met = [
        verdict("A over the workers' memory", 8 * n * n / (2 * WORKER_MEMORY), 1),
        verdict("relative error", error, 1e-10, at_most=True),
        verdict("workers lost half-way", lost, 1),
        verdict("change in the result", abs(again - value), 0, at_most=True),
    ]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 16_000))
