import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

from clebschjax import plotting
from clebschjax.analysis.drift import DriftReport
from clebschjax.control.tune import TuningResult
from clebschjax.plotting.level_sets import zero_set
from clebschjax.systems import HeavyTop, Kida, RigidBody, Zeitlin

TS = np.linspace(0.0, 6.0, 7)
CIRCLE = np.column_stack([0.6 * np.cos(TS), 0.6 * np.sin(TS), np.full(7, -0.8)])
RUN = SimpleNamespace(ts=TS, mu=CIRCLE)


def new_axes(projection=None):
    return Figure(figsize=(2, 2)).add_subplot(projection=projection)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_components_of_a_run_and_of_an_ensemble():
    ax = new_axes()
    assert plotting.components(RUN, [2, 0], labels="xyz", ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), np.column_stack([TS, CIRCLE[:, 0]]))
    assert legend(ax) == ["z", "x"]
    ax = plotting.components(SimpleNamespace(ts=TS, mu=np.stack([CIRCLE, -CIRCLE])), ax=new_axes())
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), [-0.8] * 7 + [np.nan] + [0.8] * 7)


def test_errors_show_the_worst_member_and_name_failures():
    errors, no = np.array([[0, 1, 2], [0, 3, np.nan]]), np.zeros(2, bool)
    sound = DriftReport(TS[:3], {"energy": errors[0]}, {"energy": no[0]}, no[0])
    failing = DriftReport(TS[:3], {"energy": errors}, {"energy": no}, np.array([False, True]))
    ax = plotting.errors({"Gauss": sound, "RK4": failing}, "energy", ax=new_axes())
    assert [line.get_ydata().tolist() for line in ax.lines] == [[1, 2], [3, 2]]
    assert legend(ax) == ["Gauss", "RK4, 1 failed"]
    assert (ax.get_ylabel(), ax.get_yscale()) == ("relative error in energy", "log")
    with pytest.raises(ValueError, match="one of"):
        plotting.errors(sound, "mass")


def test_section_draws_the_crossings_of_each_run():
    mu = np.stack([CIRCLE, CIRCLE])
    mu[0, 2:] = np.nan
    ax = plotting.section(SimpleNamespace(mu=mu, count=np.array([2, 9])), (2, 1), ax=new_axes())
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), CIRCLE[:2, [2, 1]])
    assert (len(ax.lines[1].get_xdata()), ax.get_xlabel()) == (7, "μ₃")


@pytest.mark.parametrize(("losses", "scale"), [([9, 0.1, 2], "log"), ([9, -1, 2], "linear")])
def test_history_marks_the_best_step(losses, scale):
    result = TuningResult(None, losses[1], np.array(losses), "finished", "")
    ax = plotting.history(result, ax=new_axes())
    assert (ax.lines[1].get_xydata().tolist(), ax.get_yscale()) == ([[1, losses[1]]], scale)


def test_a_triangulated_sphere_has_its_radius_and_area():
    points = np.moveaxis(np.mgrid[-1.2:1.2:30j, -1.2:1.2:28j, -1.2:1.2:26j], 0, -1)
    triangles = zero_set(points, np.linalg.norm(points, axis=-1) - 1)
    np.testing.assert_allclose(np.linalg.norm(triangles, axis=-1), 1.0, atol=5e-3)
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    np.testing.assert_allclose(np.linalg.norm(normals, axis=1).sum() / 2, 4 * np.pi, rtol=5e-3)


@pytest.mark.parametrize(("make", "closed"), [(RigidBody, True), (Kida, False)])
def test_orbit_shows_the_whole_of_a_closed_surface(make, closed):
    ax = plotting.orbit(make(), RUN, energy=True, ax=new_axes("3d"))
    ax.figure.draw_without_rendering()
    np.testing.assert_array_equal(ax.lines[0].get_data_3d(), CIRCLE.T)
    assert len(ax.collections[0].get_paths()) > 1000
    assert (ax.get_zlim()[1] > 1) == closed


def test_orbit_names_what_it_cannot_draw():
    with pytest.raises(ValueError, match="dimension 3"):
        plotting.orbit(HeavyTop(), RUN)
    with pytest.raises(ValueError, match="3d"):
        plotting.orbit(RigidBody(), RUN, ax=new_axes())


def test_vorticity_is_drawn_where_it_is():
    def field(latitude, longitude):
        return np.sin(latitude) + np.cos(latitude) * np.sin(longitude + 0.5)

    fluid = Zeitlin(n=3)
    ax = plotting.vorticity(
        fluid, fluid.from_vorticity(field(*fluid.grid())), ax=new_axes("hammer")
    )
    corners = ax.collections[0].get_coordinates()
    longitude, latitude = np.moveaxis(corners[1:, 1:] + corners[:-1, :-1], -1, 0) / 2
    drawn = ax.collections[0].get_array()
    np.testing.assert_allclose(drawn[:, 1:-1], field(latitude, longitude)[:, 1:-1], atol=1e-12)


@pytest.mark.slow
def test_without_matplotlib_the_package_imports_and_a_plot_names_the_extra():
    script = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from clebschjax.plotting import axes; axes.axes(None)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install matplotlib" in result.stderr.splitlines()[-1]


def test_vorticity_can_leave_out_the_small_scales():
    fluid = Zeitlin(n=3)
    large, small = (fluid.from_coefficients(np.diag(x)) for x in ([0, 1, 0], [0, 0, 1]))
    alone = plotting.vorticity(fluid, large, ax=new_axes())
    kept = plotting.vorticity(fluid, large + small, max_degree=1, ax=new_axes())
    np.testing.assert_allclose(*(ax.collections[0].get_array() for ax in (kept, alone)), atol=1e-13)
