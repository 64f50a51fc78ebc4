"""What was pickled or saved with a release opens whole, and works."""

import gzip
import operator
import pickle

import jax
import numpy as np
import pytest

import clebschjax as cj
from tests.releases import samples
from tests.releases.interface import INTERNAL
from tests.releases.record import FOLDER, behaviour, contents, start_of
from tests.releases.samples import ALGEBRAS, BODY, METHODS, RUNS, SIGNALS, SYSTEMS
from tests.support import assert_close, assert_succeeds, exact_body, start_python

STORED = {
    path.name.split(".")[0]: pickle.loads(gzip.decompress(path.read_bytes()))
    for path in sorted(FOLDER.glob("*.pickle.gz"))
}
ROUND_OFF = 1e-13


def each(names):
    """Parametrize a test with these samples, from every release that has them."""
    found = [(release, name) for name in names for release in STORED if name in STORED[release]]
    return pytest.mark.parametrize(("release", "name"), found)


def unpickled(release, name):
    return pickle.loads(STORED[release][name]["pickle"])


def assert_holds(actual, recorded, path=""):
    """All that was recorded is there, with floats to round-off. A later release may add more."""
    if isinstance(recorded, dict):
        for name in recorded.keys() - INTERNAL:
            assert_holds(actual[name], recorded[name], f"{path}.{name}")
    elif isinstance(recorded, list):
        for k, pair in enumerate(zip(actual, recorded, strict=True)):
            assert_holds(*pair, f"{path}[{k}]")
    elif isinstance(recorded, np.ndarray) and recorded.dtype.kind in "fc":
        size = np.abs(recorded[np.isfinite(recorded)]).max(initial=0)
        np.testing.assert_allclose(actual, recorded, 0, ROUND_OFF * size, err_msg=path, strict=True)
    elif isinstance(recorded, np.ndarray):
        np.testing.assert_array_equal(actual, recorded, path, strict=True)
    else:
        assert actual == recorded, path


def assert_continues(release, name, solution, **options):
    # How many iterations a step takes may change, and is no part of the trajectory.
    expected = STORED[release][name]["resumed"]
    expected = expected | {"stats": {"steps": expected["stats"]["steps"]}}
    actual = contents(RUNS[name].resumed(solution, **options))
    if release == "29745b0" and expected["event"]:
        # That release reached a zero from the end of its step, and not from the start. The two
        # differ by the error of one step, which is of order dt³.
        event = expected.pop("event")
        assert_holds(actual["event"], {"occurred": event["occurred"], "x": event["x"]})
        assert_close(actual["event"]["mu"], event["mu"], 0.1**3)
    assert_holds(actual, expected)


def test_every_release_is_recorded():
    assert set(STORED) == {path.stem for path in FOLDER.glob("*.json")}


@each(samples.SAMPLES)
def test_a_pickle_has_the_attributes_that_it_had_and_pickles_again(release, name):
    thing = pickle.loads(pickle.dumps(unpickled(release, name)))
    assert_holds(contents(thing), STORED[release][name]["contents"])


@each([*METHODS, "su(9)", "sum", "power", "RigidBody", "SpinLattice", "Magnet", "Lattice"])
def test_a_pickle_equals_a_new_object(release, name):
    assert {unpickled(release, name)} == {samples.SAMPLES[name]()}


@pytest.mark.parametrize("release", STORED)
def test_a_public_function_or_class_loads_as_itself(release):
    for name, thing in unpickled(release, "exports").items():
        assert thing is operator.attrgetter(name)(cj)


@pytest.mark.slow
def test_a_pickle_loads_where_the_package_was_not_imported(tmp_path):
    (tmp_path / "branch").write_bytes(STORED["c9a79e0"]["follow"]["pickle"])
    code = (
        "import pathlib, pickle, sys\n"
        "assert pickle.loads(pathlib.Path(sys.argv[1]).read_bytes()).success\n"
        "assert 'matplotlib' not in sys.modules"
    )
    assert_succeeds(start_python(code, tmp_path / "branch"))


@each(RUNS)
def test_a_file_opens_whole_and_a_pickled_solution_saves(release, name, tmp_path):
    (tmp_path / "old.npz").write_bytes(STORED[release][name]["file"])
    cj.save(tmp_path / "new.npz", unpickled(release, name))
    for file in "old.npz", "new.npz":
        assert_holds(contents(cj.load(tmp_path / file)), STORED[release][name]["contents"])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("SolverError", "not finite"),
        ("drift", "energy"),
        ("equilibrium", "Equilibrium: stable"),
        ("periodic_orbit", "period = "),
        ("follow", "stable to unstable"),
    ],
)
def test_a_result_prints(name, text):
    assert text in str(unpickled("c9a79e0", name))


@pytest.mark.slow
@pytest.mark.parametrize("release", STORED)
def test_algebras_systems_and_signals_compute_what_they_did(release):
    names = [name for name in ALGEBRAS | SYSTEMS | SIGNALS if name in STORED[release]]
    values = jax.jit(lambda: {name: behaviour(unpickled(release, name)) for name in names})()
    assert_holds(contents(values), {name: STORED[release][name]["behaviour"] for name in names})


@pytest.mark.slow
@each(SYSTEMS)
def test_a_system_solves_as_a_new_one_does(release, name):
    def run(system):
        options = {} if system.noise is None else {"key": jax.random.key(0)}
        return cj.solve(system, dt=0.01, steps=2, method=cj.RK4(), **start_of(system), **options)

    assert_close(run(unpickled(release, name)).mu, run(SYSTEMS[name]()).mu, ROUND_OFF)


@pytest.mark.slow
@each(METHODS)
def test_a_method_runs(release, name):
    run = cj.solve(BODY, BODY.example_state, 0.01, 10, method=unpickled(release, name))
    # The lowest order is 2, so the error is within dt² t.
    assert_close(run.mu, exact_body(run.ts), 1e-5)


@pytest.mark.slow
@each(RUNS)
def test_a_pickled_solution_resumes(release, name):
    assert_continues(release, name, unpickled(release, name))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["kernel", "xla"])
@pytest.mark.parametrize(
    "name",
    ["noise", "Conservative and jumps", "Projected and max_dt", "resets and timers"],
)
def test_format_version_3_resumes_by_either_back_end(name, backend, tmp_path):
    (path := tmp_path / "run.npz").write_bytes(STORED["c9a79e0"][name]["file"])
    assert np.load(path)["version"] == 3
    assert_continues("c9a79e0", name, path, backend=backend)


@pytest.mark.slow
def test_an_equilibrium_can_be_followed():
    start, recorded = unpickled("c9a79e0", "equilibrium").mu, unpickled("c9a79e0", "follow")
    branch = cj.follow(BODY, lambda s: (start, samples.inertia_at(s)[1]), (0.7, 1.4), resolution=4)
    assert [x.s for x in branch.changes] == pytest.approx([x.s for x in recorded.changes])
