"""What the searches return, how that prints, and the error that carries it after a failure."""

import textwrap
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.core.status import Status
from clebschjax.results.solution import SolverError
from clebschjax.solving.checks.inputs import concrete
from clebschjax.stability.equations.spectrum import Reason
from clebschjax.stability.equations.steady import MAX_SIZE

_ARNOLD = (
    "No mode grows, and the second variation of h on the coadjoint orbit is {} definite: this is "
    "a strict local {} of h there. That proves that states which start near it on this orbit stay "
    "near it for ever (Arnold's test)."
)
_UNPROVED = "That proves neither stability nor instability."
_MEANINGS = {
    Reason.GROWS: (
        "unstable",
        "A mode of the linearized equations grows, by more than rounding explains. That proves "
        "that some states leave, however near they start, on this coadjoint orbit or beside it.",
    ),
    Reason.MINIMUM: ("stable", _ARNOLD.format("positive", "minimum")),
    Reason.MAXIMUM: ("stable", _ARNOLD.format("negative", "maximum")),
    Reason.DECAYS: (
        "stable",
        "Every mode decays, apart from those of conserved quantities, of entries of x that nothing "
        "reads, and of a shift in time. That proves that nearby states with the same conserved "
        "quantities tend to it.",
    ),
    Reason.LEVEL_CURVE: (
        "stable",
        "No mode grows, and the coadjoint orbit is a surface on which this is a closed level curve "
        "of h. That proves that states which start near it on that surface stay near the curve.",
    ),
    Reason.INDEFINITE: (
        "neutral",
        "No mode grows by more than rounding explains, but the second variation of h on the "
        f"coadjoint orbit has both signs. {_UNPROVED} Resonance or a little damping may upset it.",
    ),
    Reason.DEGENERATE: (
        "neutral",
        "No mode grows by more than rounding explains, but the second variation of h on the "
        "coadjoint orbit vanishes in some direction, as on a circle of equilibria or at a "
        f"threshold. {_UNPROVED}",
    ),
    Reason.SINGLE_POINT: (
        "neutral",
        "No mode grows by more than rounding explains, and no nearby state shares this one's "
        f"coadjoint orbit and conserved quantities, so there is nothing else to test. {_UNPROVED}",
    ),
    Reason.UNDAMPED: (
        "neutral",
        "No mode grows by more than rounding explains, but one does not decay, and no conserved "
        f"quantity was found that accounts for it. {_UNPROVED}",
    ),
    Reason.ELLIPTIC: (
        "neutral",
        "No multiplier lies outside the unit circle by more than rounding explains. Without "
        f"damping none can lie inside it either. {_UNPROVED}",
    ),
    Reason.UNTESTED: (
        "neutral",
        "Descent of h has ended here. No test of stability was made, since those form matrices "
        f"and are limited to {MAX_SIZE} components.",
    ),
    Reason.NOT_FINITE: (
        "failed",
        "The equations or their Jacobian are not finite at the start, or on the run from it. Check "
        "that args are finite and that mu0 lies where the Hamiltonian is defined.",
    ),
    Reason.NOT_CONVERGED: (
        "failed",
        "The search for an equilibrium did not converge. There may be none on the coadjoint orbit "
        "of mu0. Give a closer guess, such as the end of a damped run, or search the whole orbit "
        "with cj.equilibria.",
    ),
    Reason.NO_MINIMUM: (
        "failed",
        "Descent did not converge to a minimum. h may have no lower bound on the coadjoint orbit "
        "of mu0, or no smooth minimum below it. Leave out minimize=True to find other equilibria.",
    ),
    Reason.FORCED_MINIMUM: (
        "failed",
        "The minimum of h is no equilibrium, since the force or dx/dt does not vanish there. Leave "
        "out minimize=True.",
    ),
    Reason.NOT_CLOSED: (
        "failed",
        "The search for a periodic orbit did not converge. There may be none with the energy and "
        "on the coadjoint orbit of mu0. Give a closer mu0 and period, as from cj.poincare_section.",
    ),
    Reason.AT_REST: (
        "failed",
        "The search for a periodic orbit started at an equilibrium, or shrank to a point. "
        "Give a mu0 that is further from any equilibrium, and a closer period.",
    ),
}
VERDICTS = np.array([_MEANINGS[reason][0] for reason in Reason])


class _Judged:
    """What an equilibrium and a periodic orbit have in common."""

    mu: Array
    x: Any
    _reason: Array

    @property
    def success(self) -> Array:
        """Whether the search converged. If not, all numbers are NaN."""
        return succeeded(self._reason)

    @property
    def status(self) -> Array:
        """How the search ended, as the integer value of a `Status`."""
        is_finite = self._reason != np.int32(Reason.NOT_FINITE)
        failure = jnp.where(is_finite, Status.NOT_CONVERGED.code, Status.NOT_FINITE.code)
        return jnp.where(self.success, Status.SUCCESS.code, failure)

    @property
    def verdict(self) -> Any:
        """Either "stable", "neutral", "unstable" or "failed". After `vmap`, an array of those."""
        if (reason := concrete(self._reason)) is None:
            raise TypeError(
                "A verdict is a string, which jit and vmap cannot trace. Return the whole result "
                "from the transformed function, and read its .verdict outside."
            )
        return VERDICTS[reason] if reason.ndim else str(VERDICTS[reason])

    def _described(self, kind: str, numbers: dict[str, Any]) -> str:
        reason = concrete(self._reason) if hasattr(self._reason, "dtype") else None
        if reason is None:
            return f"<{kind}, traced>"
        if reason.ndim:
            counts = zip(*np.unique(self.verdict, return_counts=True), strict=True)
            return f"<{kind} for {reason.shape}: {', '.join(f'{n} {x}' for x, n in counts)}>"
        verdict, meaning = _MEANINGS[Reason(int(reason))]
        shown = {"mu": self.mu, **numbers} if self.success else {}
        lines = [f"{name} = {listed(x)}" for name, x in shown.items() if x is not None]
        return "\n  ".join([f"{kind}: {verdict}", *lines, *textwrap.wrap(meaning, 94)])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Equilibrium(_Judged):
    """An equilibrium. It is a pytree, and prints as the test that decided its verdict.

    Attributes:
        mu: The state, (n,).
        x: The x of a coupled system. Entries that nothing reads keep their values from `x0`.
    """

    mu: Array
    x: Any
    _eigenvalues: Array | None
    _reason: Array

    @property
    def eigenvalues(self) -> Array:
        """Those of the linearized equations by falling real part, one for each entry of μ and x."""
        if self._eigenvalues is None:
            raise ValueError(
                f"Eigenvalues are limited to {MAX_SIZE} components, and this state has "
                f"{self.mu.shape[-1]}. For a few of them, give jax.jvp of the system's "
                "vector_field at .mu to scipy.sparse.linalg.eigs."
            )
        return self._eigenvalues

    def __repr__(self) -> str:
        return self._described("Equilibrium", {"eigenvalues": self._eigenvalues})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class PeriodicOrbit(_Judged):
    """A periodic orbit. It is a pytree, and prints as the test that decided its verdict.

    Attributes:
        mu: One point of it, (n,).
        x: The x of a coupled system at that point.
        period: Its least period.
        multipliers: Its Floquet multipliers by falling modulus: one for each entry of μ and x.
    """

    mu: Array
    x: Any
    period: Array
    multipliers: Array
    _reason: Array

    def __repr__(self) -> str:
        numbers = {"period": self.period, "multipliers": self.multipliers}
        return self._described("Periodic orbit", numbers)


def succeeded(reason: Array) -> Array:
    return reason < np.int32(Reason.NOT_FINITE)


def or_nan(reason: Array, values: Any) -> Any:
    """The values after a success, and otherwise NaN, as are their tangents."""
    factor = jnp.where(succeeded(reason), 1, jnp.nan)
    return jax.tree.map(lambda x: x * factor.astype(x.dtype), values)


def explanation(reason: Any) -> str:
    return _MEANINGS[Reason(int(reason))][1]


def raise_if_failed(result: _Judged) -> None:
    """Raise a SolverError after a failure. Under `jit` or `vmap` that cannot be known."""
    reason = concrete(result._reason)
    if reason is not None and reason >= Reason.NOT_FINITE:
        remedy = "Pass throw=False to get a result whose .success is False."
        raise SolverError(f"{explanation(reason)} {remedy}", result)


def listed(values: Any, most: int = 9) -> str:
    """Numbers to six digits, without the parts that are rounding beside the largest."""
    if (known := concrete(values)) is None:
        return "traced"
    if not known.ndim:
        return f"{known:.12g}"
    small = 100 * np.finfo(known.dtype).eps * np.abs(known).max()

    def text(value: complex) -> str:
        real, imaginary = (x if abs(x) > small else 0.0 for x in (value.real, value.imag))
        if real and imaginary:
            return f"{real:.6g}{imaginary:+.6g}j"
        return f"{imaginary:.6g}j" if imaginary else f"{real:.6g}"

    return f"[{', '.join([*map(text, known[:most]), *['…'] * (len(known) > most)])}]"
