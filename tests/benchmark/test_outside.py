"""Studies of other people's environments: they reach the workers, and no result goes stale."""

import importlib
import importlib.metadata
import sys

import gymnasium as gym
import pytest

from agents.benchmark import Study, run
from agents.benchmark.identity import Identity
from agents.benchmark.plan import plan_cells
from clustered_mdp import clustered

CLINIC = """
import gymnasium as gym

class Clinic(gym.Env):
    observation_space = gym.spaces.Discrete(2)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, bonus=0):
        self.bonus = bonus

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, %d + self.bonus, False, False, {}

def make():
    return gym.make("Clinic-v0")

gym.register("Clinic-v0", entry_point="own_clinic:Clinic", max_episode_steps=5)
"""


@pytest.fixture
def write_clinic(tmp_path, monkeypatch):
    def forget():
        sys.modules.pop("own_clinic", None)
        gym.registry.pop("Clinic-v0", None)

    def write(reward):
        forget()
        (tmp_path / "own_clinic.py").write_text(CLINIC % reward)
        with monkeypatch.context() as patch:  # The workers never see the folder.
            patch.syspath_prepend(tmp_path)
            importlib.import_module("own_clinic")

    yield write
    forget()


def value_of(scenario, folder, **base):
    study = Study(agents={"behaviour": {}}, scenario=scenario, base=base, seeds=1, folder=folder)
    (row,) = run(study, folder / "out", workers=1).fillna({"error": ""}).itertuples()
    assert not row.error
    return row.value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "bonus"),
    [
        (lambda: "Clinic-v0", 0),
        (lambda: "own_clinic:Clinic-v0", 0),
        (lambda: "own_clinic:make", 0),
        (lambda: clustered("Clinic-v0"), 0),
        (lambda: clustered("Clinic-v0", bonus=1), 5),
        (lambda: clustered(lambda: gym.make("Clinic-v0")), 0),
    ],
)
def test_an_id_reaches_the_workers_and_an_edit_runs_again(scenario, bonus, write_clinic, tmp_path):
    for reward in (1, 100):
        write_clinic(reward)
        assert value_of(scenario(), tmp_path) == 5 * reward + bonus


def keys(scenario, **base):
    study = Study(agents={"FQI": {}}, scenario=scenario, base=base, seeds=1)
    return [planned.cell.key for planned in plan_cells(study)]


def test_a_cell_is_reused_until_the_registration_changes(write_clinic):
    write_clinic(1)
    before = keys("Clinic-v0")
    write_clinic(1)
    assert keys("Clinic-v0") == before
    gym.spec("Clinic-v0").kwargs["bonus"] = 1
    assert keys("Clinic-v0") != before


def upgrade(monkeypatch, library):
    version = importlib.metadata.version
    monkeypatch.setattr(
        importlib.metadata, "version", lambda name: "99" if name == library else version(name)
    )


@pytest.mark.parametrize("library", ["gymnasium", "d3rlpy", "torch", "numpy"])
def test_an_upgrade_runs_again(library, monkeypatch):
    before = keys("synthetic")
    upgrade(monkeypatch, library)
    assert keys("synthetic") != before


@pytest.mark.slow
def test_a_package_that_declares_no_version_counts_by_the_one_installed(monkeypatch):
    import cloudpickle

    monkeypatch.delattr(cloudpickle, "__version__")
    before = Identity(cloudpickle.dumps).digest
    upgrade(monkeypatch, "cloudpickle")
    assert Identity(cloudpickle.dumps).digest != before


@pytest.mark.slow
def test_a_study_honours_its_horizon(tmp_path):
    small = {"n_clusters": 1, "cluster_size": 1}
    assert value_of("MountainCar-v0", tmp_path, **small) == -200
    assert value_of("MountainCar-v0", tmp_path, horizon=5, **small) == -5
    assert value_of("MountainCar-v0", tmp_path, horizon=230, **small) == -230
    assert -1 <= value_of("Blackjack-v1", tmp_path, horizon=20, **small) < 0
