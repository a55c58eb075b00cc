import os
from pathlib import Path

import pytest

# Each test process has one core, on which BLAS's idle threads would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real scans; tests that ask for it skip without it."""
    folder = Path(os.environ.get("DIPY_DESIGN_TEST_DATA", "missing")).resolve()
    if not (folder / "brain_slice").is_dir():
        pytest.skip("DIPY_DESIGN_TEST_DATA does not point to the real scans")
    return folder
