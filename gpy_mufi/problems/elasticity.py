"""Linear elasticity on quadratic tetrahedra.

Vectors hold all the x components, then y, then z. Assembling scalar blocks in this way is several times faster than
assembling on a vector-valued element.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu
from skfem import Basis, BilinearForm, DiscreteField, LinearForm
from skfem.assembly.form.form import FormExtraParams


@BilinearForm
def _derivatives(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> np.ndarray:
    return v.grad[w.i] * u.grad[w.j]


@LinearForm
def _expansion(v: DiscreteField, w: FormExtraParams) -> np.ndarray:
    return w.stress * v.grad[w.i]


@LinearForm
def _unit_pressure(v: DiscreteField, w: FormExtraParams) -> np.ndarray:
    return -w.n[w.i] * v


def stiffness(basis: Basis, young: float, poisson: float) -> sparse.csr_array:
    """Assemble the matrix of `lambda (div u, div v) + 2 mu (sym grad u, sym grad v)`."""
    mu = young / (2 * (1 + poisson))
    lam = 2 * mu * poisson / (1 - 2 * poisson)
    d = {(i, j): _derivatives.assemble(basis, i=i, j=j) for i in range(3) for j in range(i, 3)}
    d |= {(j, i): block.T.tocsr() for (i, j), block in d.items() if i != j}
    blocks = [[lam * d[i, j] + mu * d[j, i] for j in range(3)] for i in range(3)]
    laplacian = d[0, 0] + d[1, 1] + d[2, 2]
    for i in range(3):
        blocks[i][i] += mu * laplacian
    return sparse.block_array(blocks, format="csr")


def thermal_load(basis: Basis, young: float, poisson: float, strain: np.ndarray) -> np.ndarray:
    """Assemble `(3 K strain, div v)`, for the bulk modulus `K` and the free `strain` at the quadrature points."""
    stress = young / (1 - 2 * poisson) * strain
    return np.concatenate([_expansion.assemble(basis, stress=stress, i=i) for i in range(3)])


def pressure_load(basis: Basis, boundary: str) -> np.ndarray:
    """Assemble `-(n, v)`, the load of a unit pressure on the named boundary."""
    surface = basis.boundary(boundary, intorder=2)
    return np.concatenate([_unit_pressure.assemble(surface, i=i) for i in range(3)])


def displacement(basis: Basis, matrix: sparse.csr_array, load: np.ndarray, clamped: str) -> np.ndarray:
    """Solve with the named boundary fixed, by conjugate gradients.

    The preconditioner solves exactly on the linear elements of the same mesh and scales the rest by the diagonal.
    Its iteration count does not grow as the mesh is refined, and it reaches meshes too large to factorise.
    """
    free = np.ones(basis.N, dtype=bool)
    free[basis.get_dofs(clamped).all()] = False
    prolongation = _linear_to_quadratic(basis)[free][:, free[: basis.mesh.nvertices]]
    prolongation = sparse.block_diag([prolongation] * 3, format="csr")
    restriction = prolongation.T.tocsr()
    free = np.tile(free, 3)
    matrix = matrix[free][:, free]
    coarse = splu(
        (restriction @ matrix @ prolongation).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    diagonal = matrix.diagonal()

    def precondition(residual: np.ndarray) -> np.ndarray:
        return prolongation @ coarse.solve(restriction @ residual) + residual / diagonal

    preconditioner = LinearOperator(matrix.shape, precondition, dtype=float)
    u = np.zeros(len(load))
    u[free], not_converged = cg(matrix, load[free], rtol=1e-6, maxiter=5000, M=preconditioner)
    if not_converged:
        raise RuntimeError("The elasticity solver did not converge on this mesh. Try a smaller mesh size.")
    return u


def _linear_to_quadratic(basis: Basis) -> sparse.csr_array:
    """Build the interpolation matrix that keeps the values at vertices, and gives each edge the mean of its ends."""
    vertices = basis.mesh.nvertices
    edges = basis.mesh.edges
    rows = np.tile(np.arange(edges.shape[1]), 2)
    midpoints = sparse.coo_array((np.full(edges.size, 0.5), (rows, edges.ravel())), shape=(edges.shape[1], vertices))
    return sparse.vstack([sparse.eye_array(vertices), midpoints], format="csr")
