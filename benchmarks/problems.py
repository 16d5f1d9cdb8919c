"""The benchmark problems, written as a user would write them."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.io
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, dx, grad, inner, sym

import dolfinx_coercivity as dc

COERCIVE = ("thermal-semi", "thermal-h1", "thermal-l2", "elastic", "anisotropic")
EXAMPLE_1 = Path(__file__).parents[2] / "shared" / "data" / "example1.mat"


@dataclass
class Problem:
    """A form with its parameters, Dirichlet conditions and norm."""

    form: Any
    parameters: dict[Any, Any]
    bcs: list[Any]
    norm: Any = "H1"

    def operator(self) -> Any:
        """The affine operator."""
        return dc.AffineOperator.from_form(
            self.form, self.parameters, bcs=self.bcs, inner_product=self.norm
        )


def constant(msh: Any, value: Any = 1.0) -> Any:
    """A constant of PETSc's scalar type."""
    return fem.Constant(msh, np.array(value, default_scalar_type))


def clamp(space: Any, everywhere: bool) -> Any:
    """Zero on the whole boundary, or on x = 0."""
    msh = space.mesh
    dim = msh.topology.dim - 1
    facets = mesh.locate_entities_boundary(msh, dim, lambda x: everywhere | np.isclose(x[0], 0))
    return fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, dim, facets))


def problem(
    name: str, n: int, comm: Any = MPI.COMM_WORLD, dim: int = 2, blocks: int = 2
) -> Problem:
    """One of ``COERCIVE`` with P1 elements, n cells per side and ``blocks`` blocks in x and y."""
    msh = mesh.create_unit_square(comm, n, n) if dim == 2 else mesh.create_unit_cube(comm, n, n, n)
    space = fem.functionspace(
        msh, ("Lagrange", 1, (dim,)) if name == "elastic" else ("Lagrange", 1)
    )
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    bcs = [clamp(space, name.startswith("thermal"))]
    if name == "anisotropic":
        mu = constant(msh, [1, 0, 0])
        matrix = ufl.as_matrix([[1, mu[1]], [mu[1], mu[0]]])
        form = (inner(matrix * grad(u), grad(v)) - mu[2] * inner(u, v)) * dx
        return Problem(form, {mu: [(0.5, 2), (-0.4, 0.4), (0, 0.5)]}, bcs)
    mu, cells, stiffness = constant(msh, np.ones(blocks**2)), fem.functionspace(msh, ("DG", 0)), 0
    block = np.floor(cells.tabulate_dof_coordinates()[:, :2] * blocks)
    for q, place in enumerate(itertools.product(range(blocks), repeat=2)):
        indicator = fem.Function(cells)
        indicator.x.array[:] = (block == place).all(axis=1)
        stiffness += mu[q] * indicator
    if name == "elastic":
        energy = 0.77 * inner(sym(grad(u)), sym(grad(v))) + 0.577 * inner(div(u), div(v))
        return Problem(stiffness * energy * dx, {mu: [(1, 10)] * blocks**2}, bcs)
    norm = {"thermal-semi": "H1-semi", "thermal-h1": "H1", "thermal-l2": "L2"}[name]
    return Problem(
        stiffness * inner(grad(u), grad(v)) * dx, {mu: [(0.1, 1)] * blocks**2}, bcs, norm
    )


def example_1() -> list[np.ndarray]:
    """The two matrices of Example 1 of Manucci, Mengi and Guglielmi, if their data is at hand."""
    data = scipy.io.loadmat(EXAMPLE_1)
    return [data["A1"], data["A2"]]


def random_symmetric(size: int, count: int, seed: int = 0) -> list[np.ndarray]:
    """Dense symmetric matrices with normal entries."""
    return [(m + m.T) / 2 for m in np.random.default_rng(seed).standard_normal((count, size, size))]


def indefinite(name: str, n: int, comm: Any = MPI.COMM_WORLD) -> Problem:
    """One of "helmholtz", "advection", "stokes" and (on a complex build) "impedance"."""
    msh = mesh.create_unit_square(comm, n, n)
    if name == "stokes":
        return _stokes(msh)
    space = fem.functionspace(msh, ("Lagrange", 1))
    u, v, mu = ufl.TrialFunction(space), ufl.TestFunction(space), constant(msh, [1, 1])
    if name == "advection":
        wind = ufl.cos(mu[1]) * u.dx(0) + ufl.sin(mu[1]) * u.dx(1)
        form = (mu[0] * inner(grad(u), grad(v)) + inner(wind - 1.5 * u, v)) * dx
        return Problem(form, {mu: [(0.05, 0.5), (0, 1.5)]}, [clamp(space, True)])
    if name == "impedance":  # wave number and admittance; all walls but x = 0 absorb
        form = (inner(grad(u), grad(v)) - mu[0] ** 2 * inner(u, v)) * dx
        form -= 1j * mu[0] * mu[1] * inner(u, v) * ufl.ds
        return Problem(form, {mu: [(2, 7), (0.5, 1.5)]}, [clamp(space, False)])
    form = (inner(u.dx(0), v.dx(0)) + mu[0] * inner(u.dx(1), v.dx(1)) - mu[1] * inner(u, v)) * dx
    return Problem(form, {mu: [(0.8, 1.2), (10, 60)]}, [clamp(space, True)])


def _stokes(msh: Any) -> Problem:
    """Taylor-Hood in a channel of viscosity mu[0] and length mu[1], with a free outlet."""
    cell = msh.basix_cell()
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    space = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (u, p), (v, q), mu = ufl.TrialFunctions(space), ufl.TestFunctions(space), constant(msh, [1, 1])
    viscous = inner(u.dx(0), v.dx(0)) / mu[1] + mu[1] * inner(u.dx(1), v.dx(1))
    form = mu[0] * viscous - inner(p, v[0].dx(0) + mu[1] * v[1].dx(1))
    form -= inner(u[0].dx(0) + mu[1] * u[1].dx(1), q)
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
    walls = walls[mesh.compute_midpoints(msh, 1, walls)[:, 0] < 1 - 1e-9]
    velocity = space.sub(0).collapse()[0]
    dofs = fem.locate_dofs_topological((space.sub(0), velocity), 1, walls)
    bc = fem.dirichletbc(fem.Function(velocity), dofs, space.sub(0))
    norm = (inner(grad(u), grad(v)) + inner(u, v) + inner(p, q)) * dx
    return Problem(form * dx, {mu: [(0.5, 2), (1, 2)]}, [bc], norm)
