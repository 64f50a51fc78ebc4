"""Programs are keyed by what was traced."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from clebschjax.backends.compiler import llvm
from tests.support import BODY, assert_succeeds, start_python

RATE = 1.0


@dataclasses.dataclass
class Parameters:
    rate: float

    def energy(self, t, mu, args):
        return self.rate * mu[2]


def turned(energy, args=None):
    """The angle through which h = rate·μ₃ turns the state in one unit of time."""
    system = cj.LiePoissonSystem(cj.algebras.so3(), energy, -1)
    end = cj.solve(system, [1, 0, 0], 0.01, 100, args=args, method=cj.RK4()).mu[-1]
    return round(float(np.arctan2(-end[1], end[0])), 6)


def test_no_value_goes_stale(monkeypatch):
    parameters, small, large = Parameters(1.0), np.ones(1), np.ones(8000)

    @jax.custom_jvp
    def by_rule(x):
        return x

    by_rule.defjvp(lambda primals, tangents: (primals[0], RATE * tangents[0]))
    cases = [
        (lambda t, mu, p: p.rate * mu[2], parameters),
        (parameters.energy, None),
        (lambda t, mu, _: RATE * mu[2], None),
        (lambda t, mu, _: jnp.asarray(small)[0] * mu[2], None),
        (lambda t, mu, _: jnp.asarray(large)[7000] * mu[2], None),
        (lambda t, mu, _: by_rule(mu[2]), None),
    ]
    assert [turned(*case) for case in cases] == [1] * len(cases)
    parameters.rate = small[0] = large[7000] = 2.0
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert [turned(*case) for case in cases] == [2] * len(cases)


def test_an_equal_system_built_again_compiles_nothing(caplog, monkeypatch):
    def run():
        algebra = cj.LieAlgebra(
            BODY.algebra.structure_constants, casimirs={"c": lambda mu: mu @ mu}
        )
        weights = np.array([1.0, 2.0, 3.0])
        system = cj.LiePoissonSystem(algebra, lambda t, mu, _: jax.nn.softplus(weights @ mu), -1)
        return cj.solve(system, [1, 0, 0], 0.1, 10, save_fn=lambda t, mu, _: 2 * mu).values

    first = run()
    monkeypatch.setattr(llvm, "Library", lambda *_: pytest.fail("A kernel was compiled."))
    with jax.log_compiles():
        assert np.array_equal(run(), first)
    assert not caplog.records


def test_gradients_of_closures_share_one_program(monkeypatch):
    def end(rate):
        system = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, _: rate * mu[2], -1)
        return cj.solve(system, [1, 0, 0], 0.01, 100, method=cj.RK4()).mu[-1, 0]

    jax.grad(end)(1.0)
    monkeypatch.setattr(llvm, "Library", lambda *_: pytest.fail("A kernel was compiled."))
    assert jax.grad(end)(2.0) == pytest.approx(-np.sin(2), abs=1e-7)


@pytest.mark.slow
def test_many_systems_run_in_bounded_memory():
    code = """
import gc, jax, numpy as np, clebschjax as cj
from clebschjax.backends.cpu.runtime.service import service
jax.config.update("jax_enable_x64", True)
for k in range(200):
    system = cj.LiePoissonSystem(cj.algebras.so3(), lambda t, mu, _: k / 200 * mu[2], -1)
    end = cj.solve(system, [1, 0, 0], 0.01, 100, method=cj.RK4()).mu[-1, 0]
    assert abs(end - np.cos(k / 200)) < 1e-9
gc.collect()
loaded = len(service().table.loaded)
assert 0 < loaded <= 128, loaded
"""
    assert_succeeds(start_python(code))


@pytest.mark.slow
def test_a_second_process_takes_its_kernel_from_the_persistent_cache(tmp_path):
    code = """
import sys, jax, numpy as np, clebschjax as cj
from clebschjax.backends.compiler import llvm
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
if sys.argv[2] == "second":
    llvm._object_code = None
system = cj.LiePoissonSystem(cj.algebras.so3(), lambda t, mu, _: mu[2], -1)
sols = cj.solve_ensemble(system, np.eye(3), 0.01, 100, method=cj.RK4(), backend="kernel")
assert abs(sols.mu[0, -1, 0] - np.cos(1)) < 1e-9
"""
    for process in "first", "second":
        assert_succeeds(start_python(code, tmp_path, process))
