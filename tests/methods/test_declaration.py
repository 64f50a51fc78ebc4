"""A method needs only its own file: a run knows it by what it declares."""

import json
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from clebschjax.methods.method import METHODS, Method
from clebschjax.methods.stepper import Attempt, Stepper
from tests.support import ROOT, assert_close


class EulerStepper(Stepper):
    def change(self, y, step):
        return step.length * self.dynamics.velocity(step.t, y, step.args)

    def attempt(self, history, turn, y, levels, step, active):
        return Attempt(
            step, y, y.plus(self.change(y.value, step)), levels, None, None, jnp.int32(0)
        )

    def within(self, dense, step, y, part, fraction, wanted, back):
        return y.plus(self.change(y.value, part))

    def pull_back(self, history, turn, taped, cotangent, active):
        return taped.pull_back(lambda y, step: y + self.change(y, step), cotangent), None, active


@pytest.fixture(scope="module")
def euler():
    @dataclass(frozen=True)
    class Euler(Method, name="Euler"):
        order = 1

        def _steppers(self, dynamics, course):
            return [EulerStepper(dynamics)]

    yield Euler()
    del METHODS["Euler"]


# Each of Euler's steps multiplies μ₁ + iμ₂ by 1 − i·rate·dt.
SPIN = cj.LiePoissonSystem(cj.algebras.so3(), lambda t, mu, rate: rate * mu[2], sign=+1)


def turned(rate, steps):
    sense = np.sign(SPIN.vector_field(0.0, np.array([1.0, 0, 0]), 1.0)[1])
    z = (1 + 0.1j * sense * rate) ** steps
    return jnp.stack([z.real, z.imag, 1.0])


def test_a_new_method_runs_is_saved_and_resumes(euler, tmp_path):
    cj.save(tmp_path / "run.npz", cj.solve(SPIN, [1, 0, 1], 0.1, 10, args=0.5, method=euler))
    assert np.load(tmp_path / "run.npz")["version"] == 3
    sol = cj.resume(SPIN, tmp_path / "run.npz", 10, args=0.5)
    assert sol.method == euler
    assert_close(sol.mu[-1], turned(0.5, 20), 1e-14)
    with pytest.raises(ValueError, match="no estimate of its error"):
        cj.solve(SPIN, [1, 0, 1], t1=1.0, args=0.5, method=euler)


def test_a_new_method_has_a_gradient(euler):
    found = jax.grad(lambda x: cj.solve(SPIN, [1, 0, 1], 0.1, 10, args=x, method=euler).mu[-1, 1])
    assert_close(found(0.5), jax.grad(lambda x: turned(x, 10)[1])(0.5), 1e-14)


@pytest.mark.parametrize(
    ("method", "written"),
    [
        ({"name": "Magnus", "order": 6}, r"Magnus\(order=6\)"),
        ({"name": "Clebsch", "order": 4, "lift": "new"}, "lift='new'"),
        ({"name": "Projected", "order": 12}, r"Projected\(order=12\)"),
    ],
)
def test_a_file_whose_method_is_unknown_says_so(method, written, tmp_path):
    arrays = dict(np.load(ROOT / "tests/results/version_1.npz"))
    header = json.loads(str(arrays["header"])) | {"method": method}
    np.savez(tmp_path / "run.npz", **arrays | {"header": json.dumps(header)})
    with pytest.raises(ValueError, match=f"{written}.*upgrade") as error:
        cj.load(tmp_path / "run.npz")
    assert "damaged" not in str(error.value)
