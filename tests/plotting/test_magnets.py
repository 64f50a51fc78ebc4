"""Plots of spins at any positions, and of their structure factor."""

import numpy as np
import pytest

import clebschjax as cj
from clebschjax import plotting
from clebschjax.analysis.structure_factor import StructureFactor
from tests.plotting.test_curves_and_surfaces import new_axes

MAGNET = cj.systems.Magnet(lattice="kagome", shape=2)
OWN = cj.LiePoissonSystem(MAGNET.algebra, lambda t, mu, args: mu[0], 1)
PATH = np.array([[0.0, 0], [3, 4], [3, 0], [0, 0]])
FOUND = StructureFactor(PATH, np.arange(-5.0, 6), np.arange(1.0, 45).reshape(4, 11, 1))


@pytest.mark.parametrize(
    ("lattice", "positions"),
    [
        (cj.with_bath(MAGNET, 0.1, 0.1), None),
        (MAGNET.lattice, None),
        (MAGNET.positions, None),
        (OWN, MAGNET.positions),
    ],
    ids=["model", "lattice", "positions", "own system"],
)
def test_a_texture_shows_each_spin_at_its_position(lattice, positions):
    spins = MAGNET.example_state.reshape(-1, 3)
    discs, arrows = plotting.texture(
        lattice, spins.ravel(), positions=positions, ax=new_axes()
    ).collections
    np.testing.assert_array_equal([discs.get_offsets(), arrows.XY], [MAGNET.positions] * 2)
    np.testing.assert_allclose(np.column_stack([arrows.U, arrows.V, discs.get_array()]), spins)


def test_a_film_in_its_plane_is_coloured_by_its_angle():
    film, angles = cj.systems.SpinLattice(shape=(90, 2)), np.linspace(-3, 3, 180)
    mu = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]).ravel()
    ax = plotting.texture(film, mu, ax=new_axes())
    np.testing.assert_allclose(ax.images[0].get_array().T.ravel(), np.degrees(angles))
    assert 20 < ax.collections[0].N <= 40
    for chosen in {"color": "S3"}, {"cmap": "gray"}:
        assert not plotting.texture(film, mu, ax=new_axes(), **chosen).images[0].get_array().any()


def test_a_texture_needs_positions_that_fit_the_state():
    with pytest.raises(TypeError, match="Pass positions="):
        plotting.texture(OWN, MAGNET.example_state)
    with pytest.raises(ValueError, match="each of the 11 sites"):
        plotting.texture(MAGNET.positions[1:], MAGNET.example_state)
    with pytest.raises(ValueError, match="color must be"):
        plotting.texture(MAGNET, MAGNET.example_state, color="red")


def test_a_structure_factor_is_drawn_along_its_path():
    ax = plotting.structure_factor(FOUND, points={"Γ": (0, 0), "X": (3, 0)}, ax=new_axes())
    np.testing.assert_array_equal(ax.collections[0].get_array(), FOUND.values[:, 5:].T)
    ticks = {x.get_position()[0]: x.get_text() for x in ax.get_xticklabels()}
    assert ticks == {0: "Γ", 9: "X", 12: "Γ"}
    with pytest.raises(ValueError, match="no wavevector of the path"):
        plotting.structure_factor(FOUND, points={"M": (1, 1)})
    with pytest.raises(ValueError, match="A path needs"):
        plotting.structure_factor(FOUND._replace(q=PATH[None]))
