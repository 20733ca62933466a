"""The builder of the equation's sums, against dense matrices."""

import tracemalloc
from dataclasses import dataclass, replace

import numpy as np
import pytest
from support import linear_world, rebuilt, simulate

from agents import GFQI, Exchangeable, diagnose, evaluate
from agents.estimating import design as designs
from agents.estimating import equation
from agents.estimating.basis import full_basis
from agents.estimating.design import Design
from agents.estimating.equation import ByUnit, Sums, bellman_terms
from agents.estimating.weights import Weights
from agents.inference.crossfit import held_out_policies


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize(
    ("sizes", "rho"), [([3, 9, 1, 6, 12], 0.4), ([2, 1, 1, 1], 0.4), ([4, 4], 0)]
)
@pytest.mark.parametrize("held", [2**24, 1])
def test_each_units_sums_equal_the_dense_ones(degree, sizes, rho, held, monkeypatch):
    monkeypatch.setattr(designs, "CHUNK", 30)
    monkeypatch.setattr(equation, "HELD", held)
    rng, data = np.random.default_rng(0), simulate("multistate", len(sizes), sizes=sizes)
    data = rebuilt(data, terminals=data.times == 7).subset(rng.permutation(len(data)))
    units, sigma = data.times % 3, rng.uniform(0.5, 2, len(data))
    chances = rng.dirichlet(np.ones(3), len(data)).T * (rng.random((3, len(data))) < 0.7)
    design = Design.of(data, basis := full_basis(data.states, degree), units)
    sums = ByUnit(design, bellman_terms(design, Weights(Exchangeable(rho), sigma), chances), units)

    same = data.blocks.index[:, None] == data.blocks.index
    v = (rho * same + (1 - rho) * np.eye(len(data))) * np.outer(sigma, sigma)
    now = np.vstack([basis(data.states) * (data.actions == a) for a in range(3)])
    then = np.vstack([basis(data.next_states) * c * ~data.terminals for c in chances])
    weighted = np.linalg.solve(v, now.T).T
    for name, x in (("current", now), ("following", then), ("reward", design.rewards)):
        expected = np.array([weighted * (units == u) @ x.T for u in range(3)])
        np.testing.assert_allclose(np.concatenate([s[name] for s in sums]), expected, atol=1e-8)
        np.testing.assert_allclose(sums.total[name], expected.sum(axis=0), atol=1e-8)


def test_a_large_equations_contraction_is_its_spectral_radius():
    rng = np.random.default_rng(0)
    current, following = (
        np.cov(rng.normal(size=(150, 600))),
        rng.normal(size=(150, 150)) / 30 + 0.01,
    )
    radius = np.abs(np.linalg.eigvals(np.linalg.inv(current) @ following)).max()
    assert Sums(current, following, np.ones(150)).contraction(0.9) == pytest.approx(0.9 * radius)


def test_reusing_the_jacobian_leads_to_the_same_root(monkeypatch):
    data = simulate("multistate", n=20, horizon=20)
    exact = GFQI(degree=3).fit(data)
    monkeypatch.setattr("agents.linear.problem.COSTLY", 0)
    reusing = GFQI(degree=3).fit(data)
    assert reusing.converged_ and reusing.n_iter_ != exact.n_iter_
    np.testing.assert_allclose(
        reusing.q_values(data.states), exact.q_values(data.states), atol=1e-6
    )


@dataclass(frozen=True)
class ByBlock:
    """A user's correlation that keeps a number for each of the dataset's blocks."""

    shrinkage: object = None

    def estimate(self, errors, blocks, n_params):
        return replace(self, shrinkage=0.5 / (1 + (blocks.sizes - 1) * 0.5))

    def solve(self, x, blocks):
        return (x - blocks.spread(self.shrinkage * blocks.sums(x))) / 0.5


def test_a_correlation_that_needs_all_blocks_at_once_still_gets_them(monkeypatch):
    monkeypatch.setattr(designs, "CHUNK", 50)
    data = simulate(sizes=[3, 9, 1, 6, 12, 4, 7, 2])
    theirs, ours = (
        GFQI(degree=2, correlation=c).fit(data) for c in (ByBlock(), Exchangeable(0.5, "fixed"))
    )
    np.testing.assert_allclose(theirs.contrast(data.states), ours.contrast(data.states), atol=1e-6)


@pytest.mark.slow
def test_cross_fitting_by_subtraction_agrees_with_refitting():
    data = simulate("multistate", n=20, horizon=20)
    agent, fold = GFQI().fit(data), data.clusters % 4
    whole = np.diff(agent.q_values(data.states))
    for k, policy in enumerate(held_out_policies(agent, data, fold)):
        refitted = np.diff(GFQI().fit(data.subset(fold != k)).q_values(data.states))
        assert (
            np.std(np.diff(policy.q_values(data.states)) - refitted) < np.std(whole - refitted) / 3
        )


@pytest.mark.slow
def test_nothing_holds_rows_by_coefficients(monkeypatch):
    monkeypatch.setattr("agents.estimating.design.MAX_KEPT", 0)  # a cache of bounded size
    """Series keep their length, on which the memory of the tests' fixed sample depends."""

    def peak(cluster_size):
        data = simulate(linear_world(8), n=12, sizes=cluster_size, horizon=90)
        tracemalloc.start()
        agent = GFQI().fit(data)
        agent.contrast(data.states), evaluate(agent, data), diagnose(agent, data)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found, len(data) * agent.model_.coefficients.size * 8

    (small, small_design), (large, large_design) = peak(50), peak(100)
    assert large - small < (large_design - small_design) / 3
