"""Plots of x, of an attitude and of a lattice."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import clebschjax as cj
from clebschjax import plotting
from clebschjax.analysis.drift import DriftReport
from tests.plotting.test_curves_and_surfaces import CIRCLE, TS, legend, new_axes

TURNS = Rotation.from_rotvec(np.outer(TS, [0.1, 0.2, 0.3])).as_matrix()
X = {"attitude": TURNS, "wheels": 2 * CIRCLE, "cost": TS**2}
RUN = SimpleNamespace(ts=TS, mu=CIRCLE, x=X, count=np.array(4))


def test_names_choose_parts_of_x():
    ax = plotting.components(RUN, [0, "wheels", "attitude[0,1]", "cost"], ax=new_axes())
    assert legend(ax) == ["μ₁", "wheels[0]", "wheels[1]", "wheels[2]", "attitude[0, 1]", "cost"]
    np.testing.assert_array_equal(ax.lines[4].get_ydata(), TURNS[:, 0, 1])
    assert len(plotting.components(RUN, "x", ax=new_axes()).lines) == 13
    phases = SimpleNamespace(ts=TS, mu=CIRCLE, x=np.exp(1j * TS))
    assert legend(plotting.components(phases, "x", ax=new_axes())) == ["Re x", "Im x"]
    ax = plotting.section(RUN, ("cost", 1), ax=new_axes())
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [TS[:4] ** 2, CIRCLE[:4, 1]])
    with pytest.raises(ValueError, match="'wheels'"):
        plotting.components(RUN, "wheel")


def test_errors_put_each_members_error_at_its_own_time():
    ts, no = np.array([[0, 1, 3], [0, 2, np.nan]]), np.zeros(2, bool)
    ax = plotting.errors(DriftReport(ts, {"energy": 10 * ts}, {"energy": no}, no), ax=new_axes())
    assert ax.lines[0].get_xydata().tolist() == [[1, 10], [2, 20], [3, 30]]


def test_an_orbit_of_a_coupled_system():
    ax = plotting.orbit(cj.systems.Spacecraft(), RUN, energy=True, ax=new_axes("3d"))
    np.testing.assert_array_equal(ax.lines[0].get_data_3d(), CIRCLE.T)


def test_body_axes_are_the_columns_of_the_attitude():
    ax = plotting.body_axes(RUN, ax=new_axes("3d"))
    np.testing.assert_array_equal([line.get_data_3d() for line in ax.lines], TURNS.T)
    with pytest.raises(ValueError, match="with_attitude"):
        plotting.body_axes(SimpleNamespace(ts=TS, mu=CIRCLE))
    with pytest.raises(ValueError, match="no rotation"):
        plotting.body_axes(SimpleNamespace(ts=TS, mu=CIRCLE, x=2 * TURNS))


@pytest.mark.parametrize(("shape", "plane"), [((4,), np.s_[:, None]), ((4, 3, 2), np.s_[:, :, 1])])
def test_a_texture_shows_each_spin_at_its_site(shape, plane):
    lattice = cj.systems.SpinLattice(shape=shape)
    spins = lattice.example_state.reshape(*shape, 3)[plane]
    ax = plotting.texture(lattice, lattice.example_state, layer=1, ax=new_axes())
    np.testing.assert_array_equal(ax.images[0].get_array(), spins[..., 2].T)
    arrows = ax.collections[0]
    np.testing.assert_allclose(arrows.V, spins[arrows.X, arrows.Y, 1])


def test_a_texture_needs_a_layer_that_exists():
    lattice = cj.systems.SpinLattice(shape=(2, 2, 2))
    with pytest.raises(ValueError, match="layer"):
        plotting.texture(lattice, lattice.example_state, layer=2)


def test_body_axes_lie_on_a_drawn_sphere():
    ax = plotting.body_axes(RUN, ax=new_axes("3d"))
    assert [type(x).__name__ for x in ax.collections[:2]] == [
        "Poly3DCollection",
        "Line3DCollection",
    ]
    np.testing.assert_allclose([ax.xy_dataLim.intervalx, ax.zz_dataLim.intervalx], [[-1, 1]] * 2)


def test_a_signal_is_drawn_with_upright_jumps():
    pulse = cj.piecewise_constant([0, 2 + 1j], times=[0.0, 1.0, 1.25])
    ax = plotting.signal(pulse, limits=(None, 3), ax=new_axes())
    assert legend(ax) == ["Re u", "Im u"]
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [1, 0], [1, 2], [1.25, 2]]
    assert [list(line.get_ydata()) for line in ax.lines[2:]] == [[3, 3]]
    with pytest.raises(TypeError, match="piecewise_constant"):
        plotting.signal(np.zeros(3))


def test_a_spline_is_drawn_through_its_edges():
    ramp = cj.spline([[0, 1], [2, 1], [0, 1]], times=[0.0, 0.01, 5.0], degree=1)
    ax = plotting.signal(ramp, ax=new_axes())
    t, y = ax.lines[0].get_data()
    assert legend(ax) == ["u₁", "u₂"]
    assert y.max() == 2
    np.testing.assert_allclose(y, np.interp(t, [0, 0.01, 5], [0, 2, 0]), atol=1e-14)
