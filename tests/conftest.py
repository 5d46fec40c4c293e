import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("optvr", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("optvr")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real experiments and worked verdicts, kept beside the checkout."""
    if not SHARED.is_dir():
        if os.environ.get("CI") == "true":
            pytest.fail(f"{SHARED} is missing")
        pytest.skip("the folder ../shared, with the real experiments, is absent")
    return SHARED
