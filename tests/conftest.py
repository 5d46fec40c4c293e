from pathlib import Path

import pytest
from hypothesis import settings

from tests.settings import EVERYTHING

pytest_plugins = ["tests.engines.fixtures"]

settings.register_profile("optvr", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("optvr")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_collection_modifyitems(items):
    for item in items if not EVERYTHING else ():
        if item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.skip(reason="slow: OPTVR_TEST_ALL=1 runs it"))


@pytest.fixture(scope="session")
def shared():
    """The folder of real experiments and worked verdicts, kept beside the checkout."""
    if not SHARED.is_dir():
        if EVERYTHING:
            pytest.fail(f"{SHARED} is missing")
        pytest.skip("the folder ../shared, with the real experiments, is absent")
    return SHARED
