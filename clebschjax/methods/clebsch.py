"""The paper's method."""

from dataclasses import dataclass

import numpy as np

from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.algebra.products import smallest_factor
from clebschjax.core.warnings import warn
from clebschjax.geometry.canonization import canonize
from clebschjax.geometry.descent import descent
from clebschjax.geometry.dual_pair import MAX_DUAL_PAIR_DIM
from clebschjax.geometry.quick_lift import QuickLift
from clebschjax.geometry.realizations import AdjointCopies, factorwise, has_matrix_pairs
from clebschjax.geometry.system import LiePoissonSystem
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.gauss.canonical import AutomaticLift, GivenLift
from clebschjax.methods.gauss.collective import Collective
from clebschjax.methods.gauss.forcing import with_forcing
from clebschjax.methods.gauss.method import GaussMethod
from clebschjax.methods.gauss.scheme import Scheme
from clebschjax.methods.method import Restores

# That of se(3)⋉R³, the largest algebra in the list below. The closed form is written out, and would
# compile slowly for a large sum or power.
_MAX_QUICK_LIFT_DIM = 9


@dataclass(frozen=True)
class Clebsch(GaussMethod, name="Clebsch"):
    """Gauss–Legendre on the Clebsch canonization H = h∘M, where M_i = sign · c_ij^k q^j p_k.

    The step is Poisson, symmetric and exact on coadjoint orbits for so(3), so(2,1), se(2), se(3),
    so(4), so(3,1), se(3)⋉R³, and their sums and powers. On other algebras it keeps its order, but
    warns that Casimirs are not exact. The method is that of Jayawardana, Morrison and Ohsawa,
    "Clebsch canonization of Lie–Poisson systems", doi 10.3934/jgm.2022017.

    Args:
        order: An even number from 2 to 16.
        stage_solver: "auto" for sweeps, with Newton's iteration wherever they stall, or "newton"
            for Newton's iteration throughout.

    Example:
        >>> body = cj.systems.RigidBody()
        >>> sol = cj.solve(body, [0.6, 0.0, 0.8], dt=0.1, steps=100, method=cj.Clebsch(order=4))
        >>> round(float(sol.mu[-1] @ sol.mu[-1]), 14)
        1.0
    """

    @staticmethod
    def is_exact_on(algebra: LieAlgebra) -> bool:
        """Whether the method can start from any state of this algebra, and keeps its orbits."""
        factor = smallest_factor(algebra)
        if factor.dim > MAX_DUAL_PAIR_DIM:
            return False
        return descent(factor).keeps_orbits and descent(factor).submersion

    def resolve(self, algebra: LieAlgebra) -> "Clebsch":
        if smallest_factor(algebra).dim > MAX_DUAL_PAIR_DIM:
            raise ValueError(
                f"Clebsch is limited to dimension {MAX_DUAL_PAIR_DIM}, or to powers of such "
                f"algebras, and {algebra.name} has dimension {algebra.dim}. "
                f"Use {_remedy(algebra)}, which cj.Auto chooses."
            )
        return self

    def _check(self, algebra: LieAlgebra, mu0: np.ndarray | None) -> None:
        found = descent(smallest_factor(algebra))
        if not found.submersion and mu0 is not None:
            canonize(LiePoissonSystem(algebra, lambda t, mu, args: 0.0, +1)).lift(mu0)
        if not found.keeps_orbits:
            warn(
                f"On {algebra.name} the Clebsch step does not descend to coadjoint orbits, "
                f"so Casimirs are not exact. Use {_remedy(algebra)} to keep them."
            )

    def _restores(self, algebra: LieAlgebra) -> Restores:
        keeps_orbits = descent(smallest_factor(algebra)).keeps_orbits
        return Restores.CASIMIRS if keeps_orbits else Restores.NOTHING

    def schemes(self, dynamics: Dynamics) -> tuple[Scheme, ...]:
        algebra, tableau = dynamics.algebra, self.tableau(dynamics.dtype)
        if dynamics.lifted:
            return (GivenLift(dynamics, tableau),)
        general = with_forcing(Collective(dynamics, tableau, factorwise(AdjointCopies, algebra)))
        if (
            dynamics.force is None
            and algebra.dim <= _MAX_QUICK_LIFT_DIM
            and self.is_exact_on(algebra)
            and QuickLift.suits(algebra)
        ):
            return AutomaticLift(dynamics, tableau), general
        return (general,)


def _remedy(algebra: LieAlgebra) -> str:
    return "cj.Isospectral" if has_matrix_pairs(algebra) else "cj.Coadjoint"
