"""Choosing a method from the algebra."""

from dataclasses import dataclass

from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.methods.clebsch import Clebsch
from clebschjax.methods.coadjoint import Coadjoint
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.gauss.method import GaussMethod
from clebschjax.methods.gauss.scheme import Scheme
from clebschjax.methods.isospectral import Isospectral


@dataclass(frozen=True)
class Auto(GaussMethod, name="Auto"):
    """The first of `Clebsch`, `Isospectral` and `Coadjoint` that keeps the algebra's Casimirs.

    That is also their order of speed. The choice depends on the algebra alone, and a solution's
    `method` says which one ran.

    Args:
        order: An even number from 2 to 16.
        stage_solver: As for `Clebsch`.

    Example:
        >>> cj.Auto(order=6).resolve(cj.algebras.su(3))
        Isospectral(order=6, stage_solver='auto')
    """

    def resolve(self, algebra: LieAlgebra) -> GaussMethod:
        exact = (method for method in (Clebsch, Isospectral) if method.is_exact_on(algebra))
        return next(exact, Coadjoint)(self.order, self.stage_solver)

    def schemes(self, dynamics: Dynamics) -> tuple[Scheme, ...]:
        return self.resolve(dynamics.algebra).schemes(dynamics)
