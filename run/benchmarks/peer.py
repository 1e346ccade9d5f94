"""Example 2 by NGSolve's hybridised Raviart-Thomas method. Usage: peer.py ORDER REFINE THREADS direct|h1amg

It has our mesh, pressure space, order of accuracy and local conservation. It runs in NGSolve's own environment.
`seconds` counts from the finished mesh to the recovered velocity, as our setup + solve + recover does.
"""

import json
import sys
import time
from typing import Any

import ngsolve
import numpy as np
from ngsolve import CF, cos, div, dx, sin, x, y, z
from ngsolve.meshes import MakeStructured3DMesh

PERMEABILITY = CF(
    (x * x + (y + 2) ** 2, 0, cos(x * y), 0, z * z + 2, sin(y * z), cos(x * y), sin(y * z), (y + 3) ** 2), dims=(3, 3)
)
PRESSURE = x**4 * y**3 + x * x + y * z * z + cos(x * y) + sin(z)
VELOCITY = -PERMEABILITY * CF((PRESSURE.Diff(x), PRESSURE.Diff(y), PRESSURE.Diff(z)))
SOURCE = (VELOCITY[0].Diff(x) + VELOCITY[1].Diff(y) + VELOCITY[2].Diff(z)).Compile()
KNOTS = np.arange(5) / 4


def moved(a: float, b: float, c: float) -> tuple[float, float, float]:
    """Only the coarsest vertices are mapped, so between them the cosines are straight lines."""
    wave = np.interp([a, b, c], KNOTS, np.cos(3 * np.pi * KNOTS)).prod()
    return a + 0.03 * wave, b - 0.04 * wave, c + 0.05 * wave


def solve(mesh: Any, degree: int, coarse: str) -> tuple[Any, int]:
    """Eliminate each cell's velocity and pressure, and solve for the face pressures by CG with BDDC."""
    fluxes = ngsolve.HDiv(mesh, order=degree, RT=True, discontinuous=True)
    pressures = ngsolve.L2(mesh, order=degree, lowest_order_wb=False)
    space = fluxes * pressures * ngsolve.FacetFESpace(mesh, order=degree, dirichlet=".*")
    (u, p, on_face), (v, q, test_on_face) = space.TnT()
    normal = ngsolve.specialcf.normal(3)

    form = ngsolve.BilinearForm(space, symmetric=True, condense=True)
    form += (q * div(u) + p * div(v) - v * (ngsolve.Inv(PERMEABILITY).Compile() * u)) * dx
    form += -(test_on_face * (u * normal) + on_face * (v * normal)) * dx(element_boundary=True)
    choice = {"inverse": "sparsecholesky"} if coarse == "direct" else {"coarsetype": coarse}
    bddc = ngsolve.Preconditioner(form, "bddc", **choice)
    form.Assemble()

    right = ngsolve.LinearForm(SOURCE * q * dx).Assemble().vec
    right.data += form.harmonic_extension_trans * right
    fields = ngsolve.GridFunction(space)
    fields.components[2].Set(PRESSURE, ngsolve.BND)
    residual = (right - form.mat * fields.vec).Evaluate()
    krylov = ngsolve.krylovspace.CGSolver(form.mat, bddc, tol=1e-10, maxiter=2000)
    fields.vec.data += krylov * residual
    fields.vec.data += form.harmonic_extension * fields.vec
    fields.vec.data += form.inner_solve * right
    return fields.components[0], krylov.iterations


def main() -> None:
    order, refine, threads = map(int, sys.argv[1:4])
    mesh = MakeStructured3DMesh(hexes=True, nx=4 << refine, mapping=moved)
    ngsolve.SetNumThreads(threads)
    ngsolve.SetHeapSize(10**8)
    with ngsolve.TaskManager():
        started = time.perf_counter()
        velocity, iterations = solve(mesh, order - 1, sys.argv[4])
        seconds = time.perf_counter() - started
        squares = CF((ngsolve.Norm(velocity - VELOCITY) ** 2, ngsolve.Norm(VELOCITY) ** 2)).Compile()
        error, size = ngsolve.Integrate(squares, mesh, order=2 * order + 3)
    print(json.dumps({"seconds": seconds, "iterations": iterations, "velocity_error": (error / size) ** 0.5}))


if __name__ == "__main__":
    main()
