"""Gauss–Legendre on pairs of matrices."""

from dataclasses import dataclass

from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.geometry.realizations import MatrixPairs, factorwise, has_matrix_pairs
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.gauss.collective import Collective
from clebschjax.methods.gauss.forcing import with_forcing
from clebschjax.methods.gauss.method import GaussMethod
from clebschjax.methods.gauss.midpoint import Midpoint
from clebschjax.methods.gauss.scheme import Scheme


@dataclass(frozen=True)
class Isospectral(GaussMethod, name="Isospectral"):
    """Gauss–Legendre on the Clebsch realization W = P·Q† of a matrix algebra on T*Mat(N).

    The step is Poisson and symmetric, and keeps the spectrum of W = `algebra.to_matrix(mu)`. It
    applies to gl(N), to the algebras that preserve a form (so(p,q), u(p,q), sp(2n)), to their
    traceless parts, and to powers of these. A sweep costs three N×N products for each stage. These
    are the isospectral symplectic Runge–Kutta methods of Modin and Viviani.

    Args:
        order: An even number from 2 to 16.
        stage_solver: As for `Clebsch`.

    Example:
        >>> body = cj.systems.RigidBodyN(n=5)
        >>> sol = cj.solve(body, body.example_state, dt=0.1, steps=50, method=cj.Isospectral())
        >>> first, last = np.linalg.eigvalsh(1j * np.array(body.algebra.to_matrix(sol.mu[::50])))
        >>> bool(np.abs(last - first).max() < 1e-14)
        True
    """

    @staticmethod
    def is_exact_on(algebra: LieAlgebra) -> bool:
        """Whether the method applies to this algebra."""
        return has_matrix_pairs(algebra)

    def resolve(self, algebra: LieAlgebra) -> "Isospectral":
        if not self.is_exact_on(algebra):
            raise ValueError(
                "Isospectral needs a basis of matrices that spans gl(N), so(p,q), u(p,q), sp(2n) "
                f"or the traceless part of one, and {algebra.name} has none. "
                "Use cj.Coadjoint, which runs on any algebra, or let cj.Auto choose."
            )
        return self

    def schemes(self, dynamics: Dynamics) -> tuple[Scheme, ...]:
        basis = dynamics.algebra.matrices
        if self.order == 2 and basis is not None and basis.is_skew:
            return (with_forcing(Midpoint(dynamics, self.tableau(dynamics.dtype))),)
        realization = factorwise(MatrixPairs, dynamics.algebra)
        return (with_forcing(Collective(dynamics, self.tableau(dynamics.dtype), realization)),)
