"""Datasets keep their clusters when other libraries combine, filter or name them."""

import shutil

import numpy as np
import pytest
from support import STORED, TRIAL, assert_same_data, needs, rebuilt, simulate

from clustered_mdp import ClusteredDataset, DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:minari")


@pytest.fixture
def minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return pytest.importorskip("minari")


@pytest.fixture
def exported(minari, tmp_path):
    def export(data, name):
        data.save(tmp_path / name, format="minari")
        return minari.load_dataset(name)

    return export


def small(scenario="ihs", seed=0):
    return simulate(scenario, n=3, sizes=2, horizon=3, seed=seed)


def blocks_of(data):
    """Each block's rewards and probabilities, whatever the labels and the order of rows."""
    rows = np.column_stack([data.rewards, data.probabilities])
    numbers = range(len(data.blocks.sizes))
    return sorted(sorted(rows[data.blocks.index == number].tolist()) for number in numbers)


@pytest.mark.parametrize("scenario", ["ihs", "three-stage"])
def test_combined_exports_keep_their_clusters_apart(minari, exported, scenario):
    one, other = small(scenario, seed=0), small(scenario, seed=1)
    minari.combine_datasets([exported(one, "one-v0"), exported(other, "other-v0")], "both-v0")
    both = ClusteredDataset.load("both-v0")
    assert (both.n_clusters, both.n_stages) == (6, one.n_stages)
    assert blocks_of(both) == sorted(blocks_of(one) + blocks_of(other))


def test_labels_that_do_not_clash_are_kept(minari, exported):
    data = small()
    named = rebuilt(data, clusters=np.array(["Zürich", "Bern", "Chur"])[data.clusters])
    parts = [exported(named, "named-v0"), exported(rebuilt(small(seed=1)), "numbered-v0")]
    both = ClusteredDataset.load(minari.combine_datasets(parts, "both-v0"))
    assert set(both.clusters) == {"Zürich", "Bern", "Chur", "0", "1", "2"}


def test_a_dataset_loads_by_its_id_or_as_an_object(exported):
    data = small()
    dataset = exported(data, "lab/trial-v0")
    assert_same_data(data, ClusteredDataset.load("lab/trial-v0"))
    assert_same_data(data, ClusteredDataset.load(dataset))
    some = ClusteredDataset.load(dataset.filter_episodes(lambda episode: episode.id >= 2))
    assert blocks_of(some) == blocks_of(data.subset(data.clusters > 0))
    with pytest.raises(FileNotFoundError, match="lab/other-v0 does not exist"):
        ClusteredDataset.load("lab/other-v0")


def test_an_earlier_export_warns_that_combining_loses_its_clusters(minari, tmp_path):
    shutil.copytree(STORED / "v1" / "data-v0", tmp_path / "data-v0")
    earlier = minari.load_dataset("data-v0")
    with pytest.warns(DataWarning, match="load and save those exports again"):
        combined = ClusteredDataset.load(minari.combine_datasets([earlier], "again-v0"))
    assert combined.n_clusters == earlier.total_episodes


@needs("d3rlpy")
def test_a_buffer_of_several_steps_is_refused_with_a_remedy_that_works():
    data = small()
    episodes = data.to_d3rlpy().episodes
    from d3rlpy.dataset import MultiStepTransitionPicker, create_infinite_replay_buffer

    picker = MultiStepTransitionPicker(n_steps=2, gamma=0.9)
    buffer = create_infinite_replay_buffer(episodes, transition_picker=picker)
    with pytest.raises(InputError, match="MultiStepTransitionPicker.*create_infinite"):
        ClusteredDataset.from_d3rlpy(buffer, data.episode_clusters)
    plain = create_infinite_replay_buffer(buffer.episodes)
    back = ClusteredDataset.from_d3rlpy(plain, data.episode_clusters)
    assert sorted(back.rewards) == sorted(data.rewards)


@pytest.mark.slow
def test_names_and_the_sign_outlast_filtering_and_combining(minari, exported, trial, tmp_path):
    def read(table, **options):
        return ClusteredDataset.from_frame(table, **TRIAL, **options)

    data = read(trial, minimise=True)
    dataset = exported(data, "trial-v0")
    other = exported(read(trial.assign(sleep=trial["sleep"] + 1), minimise=True), "other-v0")
    both = minari.combine_datasets([dataset, other], "both-v0")
    for source in (dataset.filter_episodes(lambda episode: episode.id % 2 == 1), both):
        loaded = ClusteredDataset.load(source)
        assert (loaded.schema, loaded.sign) == (data.schema, -1)

    mixed = minari.combine_datasets([dataset, exported(read(trial), "plain-v0")], "mixed-v0")
    with pytest.warns(DataWarning, match="differ in their columns or options"):
        assert ClusteredDataset.load(mixed).schema is None
    shutil.rmtree(tmp_path / "other-v0")
    with pytest.warns(DataWarning, match="is gone"):
        ClusteredDataset.load(both)
