import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run in parallel
os.environ.setdefault("LOKY_MAX_CPU_COUNT", "2")  # which bounds every pool of workers

import pytest
from support import trial_table


@pytest.fixture
def trial():
    return trial_table()
