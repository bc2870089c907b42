import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def datasets():
    """The folder of public recordings, which are not part of this repository."""
    folder = os.environ.get("SNL_DATASETS")
    if not folder:
        pytest.skip("SNL_DATASETS does not name the folder of public recordings")
    return Path(folder)
