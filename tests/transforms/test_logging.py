"""What the logger `clebschjax` says of the back ends. Programs are only lowered."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import clebschjax as cj
from clebschjax.transforms import logs
from tests.support import BODY


def with_gamma(t, mu, args):
    return jax.lax.lgamma(3.0 + mu[0])


@pytest.fixture
def said(caplog):
    """What a call logs, as a list of notes and a list of warnings."""
    logs._warn_once.cache_clear()
    caplog.set_level(logging.INFO, "clebschjax")

    def during(call):
        caplog.clear()
        call()
        return [
            [text for name, at, text in caplog.record_tuples if (name, at) == ("clebschjax", level)]
            for level in (logging.INFO, logging.WARNING)
        ]

    return during


def program(system, **options):
    return jax.jit(lambda mu: cj.solve(system, mu, 0.1, 7, method=cj.RK4(), **options).status)


def lowering(system, **options):
    return lambda: program(system, **options).lower(np.ones(system.algebra.dim))


@pytest.mark.parametrize(
    ("asked", "taken", "reason"),
    [("auto", "kernel", "nothing stands in its way"), ("xla", "xla", "it was asked for")],
)
def test_a_choice_is_logged_with_its_reason(said, asked, taken, reason):
    (note,), warnings = said(lowering(BODY, backend=asked, save_fn=lambda t, mu, _: mu[0] * 7))
    assert note.startswith(f"backend={taken!r} takes a run on cpu")
    assert note.endswith(f"because {reason}.")
    assert not warnings


def test_a_small_system_that_falls_to_xla_warns_once_for_each_cause(said):
    system = cj.LiePoissonSystem(BODY.algebra, with_gamma, -1)
    (note,), (warning,) = said(lowering(system))
    assert "gamma" in note
    assert "gamma" in warning
    (note,), warnings = said(lowering(system, save_every=None))
    assert "gamma" in note
    assert not warnings
    _, (warning,) = said(lambda: export.export(program(system))(np.ones(3)))
    assert "jax.export" in warning


def test_a_large_state_does_not_warn(said):
    algebra = cj.algebras.power(BODY.algebra, 1024)
    system = cj.LiePoissonSystem(algebra, lambda t, mu, _: jnp.fft.rfft(mu)[1].real ** 2, -1)
    (note,), warnings = said(lowering(system))
    assert note.startswith("backend='xla'")
    assert not warnings
