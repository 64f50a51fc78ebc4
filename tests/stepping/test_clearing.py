"""The round-off of the invariants is cleared once a segment, and nothing else is."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY, KIDA, assert_close, central_differences, usual_and_slow

MU = BODY.example_state
SPHERE, HYPERBOLOID = np.eye(3), np.diag([1.0, 1, -1])


def errors(mus, form=SPHERE):
    """Those of a quadratic Casimir since the first row, over the size of its terms."""
    mus = np.asarray(mus, np.longdouble)
    terms = mus[..., :, None] * form * mus[..., None, :]
    values = terms.sum(axis=(-2, -1))
    return np.abs(values - values[0]) / np.abs(terms).sum(axis=(-2, -1))


def in_another_basis(model, form):
    """The system on an algebra of which only the constants are given, its state and its form."""
    basis = np.eye(3) + np.random.default_rng(1).uniform(-0.3, 0.3, (3, 3))
    back = np.linalg.inv(basis)
    c = np.einsum("ai,bj,ijk,kc->abc", basis, basis, model.algebra.structure_constants, back)
    system = cj.LiePoissonSystem(
        cj.LieAlgebra(c), lambda t, mu, _: model.energy(t, back @ mu), model.sign
    )
    return system, basis @ model.example_state, back.T @ form @ back


CASES = {
    "kida": lambda: (KIDA, KIDA.example_state, HYPERBOLOID),
    "body": lambda: (BODY, MU, SPHERE),
    "kida by constants": lambda: in_another_basis(KIDA, HYPERBOLOID),
    "body by constants": lambda: in_another_basis(BODY, SPHERE),
}


@usual_and_slow("case", ["kida", "body"], ["kida by constants", "body by constants"])
def test_a_casimir_does_not_wander(case):
    system, mu, form = CASES[case]()
    assert errors(cj.solve(system, mu, 0.1, 10**6, save_every=9973).mu, form).max() < 1e-14


@pytest.mark.slow
def test_nor_does_it_in_a_hundred_million_steps_whose_energy_stays_in_its_band():
    sol = cj.solve(KIDA, KIDA.example_state, 0.1, 10**8, save_every=99_991)
    assert errors(sol.mu, HYPERBOLOID).max() < 1e-14
    # An independent implementation in NumPy has a band of 2.7e-8 over the first 10,000 steps.
    assert cj.drift(KIDA, sol).largest["energy"] < 2.8e-8


@pytest.mark.slow
def test_short_sweeps_do_not_widen_the_narrow_band_of_a_high_order():
    sol = cj.solve(KIDA, KIDA.example_state, 0.3, 2 * 10**6, save_every=997, method=cj.Auto(8))
    errors = cj.drift(KIDA, sol).errors["energy"]
    assert errors.max() < 4 * errors[:100].max()


def test_conservative_clears_the_energy_too():
    sol = cj.solve(KIDA, KIDA.example_state, 0.1, 10**6, save_every=499, method=cj.Conservative())
    assert cj.drift(KIDA, sol).largest["energy"] < 3e-15


@pytest.mark.slow
def test_sweeps_end_sooner_where_the_round_off_is_cleared():
    mu = KIDA.example_state
    cleared = cj.solve(KIDA, mu, 0.1, 1000)
    plain = cj.solve_canonical(KIDA, *cj.canonize(KIDA).lift(mu), 0.1, 1000)
    assert cleared.stats["sweeps"] < 0.75 * plain.stats["sweeps"]
    assert_close(cleared.mu, plain.mu, 1e-11)


@pytest.mark.parametrize(("push", "left"), [(1e-14, 0), (1e-12, 1e-12)])
def test_an_error_beyond_round_off_is_left_to_show(push, left):
    part = cj.solve(BODY, MU, 0.1, 200)
    mark = replace(part._bookmark, anchor=part._bookmark.anchor * (1 + push))
    whole = cj.resume(BODY, replace(part, _bookmark=mark), 1000)
    assert np.abs(np.linalg.norm(whole.mu[300:], axis=1) - 1 - left).max() < 2e-15


def test_a_method_that_drifts_by_less_than_round_off_a_segment_still_shows_it():
    # RK4 takes (ω·dt)⁶/72 from the square of a turning vector at each step: 9e-17 here.
    turning = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, _: mu[2], -1)
    sol = cj.solve(turning, [1, 0, 0], 0.0043, 10**6, save_every=None, method=cj.RK4())
    assert errors(sol.mu)[-1] == pytest.approx(10**6 * 0.0043**6 / 72, rel=0.02)


@pytest.mark.slow
def test_so_does_a_weak_force():
    damped = cj.LiePoissonSystem(BODY.algebra, BODY.hamiltonian, -1, lambda t, mu, _: -1e-16 * mu)
    sol = cj.solve(damped, MU, 0.1, 10**6, save_every=None)
    assert errors(sol.mu)[-1] == pytest.approx(2e-11, rel=0.02)


@pytest.mark.slow
def test_the_energy_of_too_few_nodes_is_left_to_show():
    sol = cj.solve(KIDA, KIDA.example_state, 0.1, 200, method=cj.Conservative(4, nodes=3))
    assert 1e-13 < cj.drift(KIDA, sol).largest["energy"] < 1e-12


@pytest.mark.slow
def test_a_reset_sets_new_levels():
    timer = cj.Timer([5.0], reset=lambda t, mu, args: (1 + 1e-14) * mu)
    sol = cj.solve(BODY, MU, 0.1, 10**5, save_every=997, events=[timer])
    assert np.abs(np.linalg.norm(sol.mu[1:], axis=1) - (1 + 1e-14)).max() < 2e-15


def test_a_file_without_levels_resumes_from_those_of_its_anchor(tmp_path):
    cj.save(tmp_path / "new.npz", cj.solve(BODY, MU, 0.1, 200))
    with np.load(tmp_path / "new.npz") as archive:
        arrays = dict(archive)
    assert arrays.pop("resume_levels")[0] == pytest.approx(1, abs=1e-15)
    np.savez(tmp_path / "old.npz", **arrays)
    whole = cj.resume(BODY, tmp_path / "old.npz", 800)
    assert_close(whole.mu, cj.solve(BODY, MU, 0.1, 1000).mu, 1e-13)


@pytest.mark.parametrize("method", [cj.Auto(), cj.Conservative()], ids=repr)
def test_equilibria_zero_and_states_whose_casimir_overflows_stay(method):
    for mu in [0.0, 0, 0], [0.0, 1, 0], [0, 0, 1e-200], [1e170, 0, 0]:
        sol = cj.solve(BODY, mu, 0.1 / max(*mu, 1), 300, method=method)
        assert_close(sol.mu[-1], mu, 1e-13)


@pytest.mark.slow
def test_float32_is_cleared_to_its_own_round_off():
    sol = cj.solve(BODY, MU.astype(np.float32), 0.1, 10**7, save_every=9973)
    assert errors(sol.mu).max() < 45 * np.finfo(np.float32).eps


@pytest.mark.slow
def test_each_spin_of_a_lattice_is_cleared():
    film = cj.systems.SpinLattice(shape=(20, 20))
    sol = cj.solve(film, film.sample(1)[0], 0.05, 20_000, save_every=997, method=cj.Conservative(2))
    assert errors(sol.mu.reshape(-1, 400, 3)).max() < 3e-14


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev], ids=["forward", "reverse"])
def test_derivatives_change_the_levels_as_if_nothing_were_cleared(mode):
    def end(mu):
        return cj.solve(KIDA, mu, 0.1, 300, save_every=None, method=cj.Conservative()).mu[-1]

    mu = jnp.asarray(KIDA.example_state)
    assert_close(mode(end)(mu), central_differences(end, mu), 1e-8)
