import re

import numpy as np
import pytest

import clebschjax as cj
from clebschjax.solving import driver
from tests.support import BODY

MU = BODY.example_state


@pytest.fixture(autouse=True)
def nothing_runs(monkeypatch):
    monkeypatch.setattr(driver, "for_members", lambda *_: pytest.fail("The run started."))


def with_energy(energy, forcing=None):
    return cj.LiePoissonSystem(BODY.algebra, energy, -1, forcing)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mu0": [1, 2]}, r"shape \(3,\)"),
        ({"mu0": np.ones((5, 3))}, "solve_ensemble"),
        ({"mu0": [1, np.nan, 0]}, r"finite, got nan at \[1\]"),
        ({"mu0": [1j, 0, 0]}, "real"),
        ({"mu0": np.ones(3, np.float16)}, "float32 or float64"),
        ({"dt": 0}, "dt must not be zero"),
        ({"dt": np.inf}, "dt must be finite"),
        ({"dt": [0.1, 0.2]}, "dt must be a scalar"),
        ({"t0": "now"}, "t0"),
        ({"steps": 0}, "at least 1"),
        ({"steps": 2.5}, "integer"),
        ({"steps": 10**12}, "limited to"),
        ({"save_every": 0}, "save_every"),
        ({"method": cj.Clebsch}, "instance"),
        ({"system": cj.systems.Kida}, "Call the class"),
        ({"system": with_energy(lambda t, mu, args: mu**2)}, "scalar"),
        ({"system": with_energy(BODY.hamiltonian, lambda t, mu, args: 1.0)}, "forcing"),
        ({"ts": [0.5, 1.5]}, "from 0 to 1, got 1.5"),
        ({"ts": [np.nan]}, "within the run"),
        ({"ts": []}, "non-empty"),
        ({"ts": [0.5], "save_every": 2}, "both"),
        ({"save_fn": lambda mu: mu}, r"\(t, mu, args\)"),
    ],
)
def test_bad_arguments_of_solve(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cj.solve(**{"system": BODY, "mu0": MU, "dt": 0.1, "steps": 10} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mu0s": np.ones((3, 5))}, "transposed"),
        ({"mu0s": MU}, "Use solve"),
        ({"mu0s": np.ones((0, 3))}, "one row for each member"),
        ({"mu0s": [MU, MU + np.inf]}, r"at \[1, 0\]"),
        ({"args": {"inertia": np.ones(3)}, "args_axis": 0}, r"args\['inertia'\] must have 5"),
        ({"args": {"inertia": np.ones(3)}, "args_axis": (0, 0)}, "prefix of args"),
        ({"mesh": 4}, "Mesh"),
    ],
)
def test_bad_arguments_of_solve_ensemble(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cj.solve_ensemble(**{"system": BODY, "mu0s": np.ones((5, 3)), "dt": 1, "steps": 9} | change)


def test_an_output_that_is_too_large_names_a_save_every_that_fits():
    def run(every):
        cj.solve_ensemble(BODY, np.ones((10**5, 3)), 0.1, 10**9, save_every=every)

    with pytest.raises(ValueError, match="memory") as caught:
        run(1)
    every = int(re.search(r"save_every=(\d+)", str(caught.value))[1])
    with pytest.raises(ValueError, match="memory"):
        run(every // 2)
    with pytest.raises(pytest.fail.Exception, match="The run started"):
        run(every)


def test_a_canonical_run_takes_neither_forcing_nor_another_method():
    with pytest.raises(ValueError, match="forcing"):
        cj.solve_canonical(with_energy(BODY.hamiltonian, lambda t, mu, args: mu), MU, MU, 0.1, 5)
    with pytest.raises(TypeError, match="Clebsch"):
        cj.solve_canonical(BODY, MU, MU, 0.1, 5, method=cj.RK4())
