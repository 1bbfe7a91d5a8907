import gc

import filelock
import pytest
from hypothesis import HealthCheck, settings

from clbart._pipeline.compiling import compile_sampler
from clbart._sampler.chain import LARGE

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compiled(tmp_path_factory, worker_id):
    """Have parallel test processes share the compiling. A lone one compiles only what it needs."""
    methods = ["paper", LARGE, "fast"] if worker_id == "gw1" else ["fast", "paper", LARGE]
    for method in methods if worker_id != "master" else ():
        with filelock.FileLock(tmp_path_factory.getbasetemp().parent / f"compile-{method}.lock"):
            compile_sampler(method)
    # Every run collects its garbage, and would search the libraries' objects again each time.
    gc.collect()
    gc.freeze()
