import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture
def real_data():
    """Finds a file in the folder that SLOTWISE_DATA names, or skips the test."""

    def find(name):
        folder = os.environ.get("SLOTWISE_DATA")
        if not folder or not Path(folder, name).exists():
            pytest.skip(f"{name} is not in the folder that SLOTWISE_DATA names")
        return Path(folder, name)

    return find
