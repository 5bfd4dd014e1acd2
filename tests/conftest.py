import gc
import platform
import zlib
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

quiet = {"deadline": None, "database": None, "suppress_health_check": [HealthCheck.too_slow]}
# Explaining an example traces every line, and `find` would do so each time that it succeeds.
phases = set(Phase) - {Phase.explain}
settings.register_profile("seeded", max_examples=40, derandomize=True, phases=phases, **quiet)
settings.register_profile("thorough", max_examples=1000, **quiet)
settings.register_profile("emulated", settings.get_profile("seeded"), max_examples=5)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, help="run at most this many cases of each test")


def pytest_configure(config):
    # The oldest Hypothesis is misled by gc.freeze, and the oldest scikit-learn hands pytest its
    # checks as a generator.
    for message in "It looks like `register_random`", "Passing a non-Collection iterable":
        config.addinivalue_line("filterwarnings", f"ignore:{message}")
    # On ARM, NumPy's slogdet warns about regular complex matrices, though its result is right.
    if platform.machine() in ("aarch64", "arm64"):
        message = "(divide by zero|invalid value) encountered in slogdet"
        config.addinivalue_line("filterwarnings", f"ignore:{message}:RuntimeWarning:numpy.linalg")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Apply --cases, with the same cases drawn on every run."""
    if (most := config.getoption("cases")) is None:
        return
    cases = defaultdict(list)
    for item in sorted(items, key=lambda item: zlib.crc32(item.nodeid.encode())):
        if item.path.parent.name != "kernels":  # what differs between processors is run in full
            cases[item.path, item.originalname].append(item)
    dropped = {item for each in cases.values() for item in each[most:]}
    config.hook.pytest_deselected(items=list(dropped))
    items[:] = [item for item in items if item not in dropped]


def pytest_collection_finish():
    gc.freeze()  # so that the collector does not go through every imported library again and again


@pytest.fixture
def rng():
    return np.random.default_rng(20230901)
