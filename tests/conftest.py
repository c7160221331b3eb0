from pathlib import Path

import pytest

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """The folder of real phantoms, which may not be redistributed with the project."""
    if not REAL_DATA.is_dir():
        pytest.skip(f"the real phantoms are not at {REAL_DATA}")
    return REAL_DATA
