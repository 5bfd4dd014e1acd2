import gc

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

quiet = {"deadline": None, "database": None, "suppress_health_check": [HealthCheck.too_slow]}
# Explaining an example traces every line, and `find` would do so each time that it succeeds.
phases = set(Phase) - {Phase.explain}
settings.register_profile("seeded", max_examples=40, derandomize=True, phases=phases, **quiet)
settings.register_profile("thorough", max_examples=1000, **quiet)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # so that the collector does not go through every imported library again and again


@pytest.fixture
def rng():
    return np.random.default_rng(20230901)
