import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import jaxrisk as rk

# The tests spend their time compiling, which these flags make four times faster.
if not os.environ.get("JAXRISK_TEST_OPTIMISED"):
    flags = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"

rk.enable_x64()

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def data_folder():
    """The folder of the data sets whose licences keep them out of the repository."""
    folder = os.environ.get("JAXRISK_DATA")
    if not folder:
        pytest.skip("JAXRISK_DATA is not set")
    return Path(folder)
