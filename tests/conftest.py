import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run in parallel

import pytest
from support import trial_table


@pytest.fixture
def trial():
    return trial_table()
