"""A worker that loads a large library part of the way through a study is not taken for a leak."""

import pytest
from support import needs, python

# It runs in a process of its own, so that no other test inherits these workers.
STUDY = """
import sys
import numpy as np
from joblib.externals.loky import process_executor
from agents.benchmark import Study, run

class Growing:
    def fit(self, data):
        # Have loky check the memory after every cell, and not once a second.
        process_executor._MEMORY_LEAK_CHECK_DELAY = -1
        sys.cells_run = getattr(sys, "cells_run", 0) + 1
        if sys.cells_run == 2:  # loky took its reference after the first.
            sys.library = np.ones(350_000_000, np.uint8)

    def predict(self, states):
        return np.zeros(len(states), int)

results = run(Study(agents={"growing": Growing}, seeds=10), "out", workers=2)
print(results["regret"].count())
"""


@pytest.mark.slow
@needs("psutil")  # Without it, loky does not watch memory.
def test_a_worker_may_grow_as_much_as_loading_torch_makes_it(tmp_path):
    finished = python(STUDY, cwd=tmp_path)
    assert finished.stdout == "10\n", finished.stderr
    assert "A worker stopped" not in finished.stderr
