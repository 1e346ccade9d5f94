"""The coefficients of the flow equation on this rank's cells: mobility, source, porosity and storage."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Case, Tensor
from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import jacobians
from parmfmfe.element.layers import layer_tensors
from parmfmfe.element.matrices import determinants, empty_stack
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.expression import number
from parmfmfe.kernels.cholesky import checked_cholesky
from parmfmfe.limits import BARRIER_SHARE
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.measures import mass_integrand
from parmfmfe.model.easing import find_easing
from parmfmfe.model.fields import Fields, Piece, Piecewise
from parmfmfe.model.links import fit_half_resistances
from parmfmfe.model.regions import Regions
from parmfmfe.model.two_point import half_transmissibilities, node_resistances

# How far K_ij and K_ji may differ, as a share of sqrt(K_ii K_jj): the rounding of a tensor printed to six digits.
ASYMMETRY = 1e-5


@dataclass(frozen=True, eq=False)
class CellMap:
    """The map from the reference cell to the physical one, at some points.

    jacobian: (cells, points, d, d). volume: (cells, points), |J|, times the thickness in 2D.
    The velocity is the Piola transform jacobian @ reference velocity / volume, so reference flows are volume rates.
    """

    jacobian: np.ndarray
    volume: np.ndarray


class Rock:
    """A case's medium, regions and fluid on a mesh. Making it is collective; evaluating it is not.

    thickness: of a 2D model, and 1 in 3D.
    weight: (d,), density times gravity. The solver works with the potential p - weight . x.
    largest: (local cells,), the largest diagonal entry of the permeability at the centre. 0 means no flow.
    follows_layers: (local cells,), where the mesh file's own permeability holds and its axes turn with the grid.
        `permeability` has its value at the centre of the file's cell there.
    easing: what multipliers over 1 do to `resistance`, if there are any.
    has_own_porosity: the first piece of the porosity is the mesh file's.
    porosity, storage: their choice is -1 in cells for which the case gives none.
    """

    def __init__(self, mesh: Mesh, case: Case) -> None:
        self.mesh = mesh
        self.label = case.label
        self._factors: np.ndarray | None = None
        self.fields = fields = Fields(mesh)
        self.regions = regions = Regions(fields, case)
        self.word = "conductivity" if case.groundwater else "permeability"
        self.thickness = _thickness(mesh, case)
        self.viscosity = case.fluid.viscosity or 1.0
        self.weight = _weight(mesh, case)

        label = mesh.catalogue.label
        own = {key: fields.bind_rows(rows, label) for key, rows in mesh.rock.items()}
        self.permeability = regions.piecewise("permeability", self._bind_tensor, own.get("permeability"))
        self._along_layers = own.get("layer_permeability") if case.medium.permeability is None else None
        self.follows_layers = (self.permeability.choice == 0) & (self._along_layers is not None)
        self.is_two_point = case.scheme == "two-point"
        self.easing = find_easing(fields, case)
        self.no_source = Piece((number(0),), case.label)
        self.source = regions.piecewise("source", fields.bind, self.no_source)
        self.porosity = regions.piecewise("porosity", fields.bind, own.get("porosity"))
        self.has_own_porosity = "porosity" in own and case.medium.porosity is None
        self.storage = regions.piecewise("storage", fields.bind, None)
        self.require(self.permeability, self.word)
        if "permeability" in own and case.medium.permeability is None:
            _require_viscosity(case, label)
        self.notes = regions.notes
        self.largest = self._survey()
        self._fitted_halves: np.ndarray | None = None
        if self.is_two_point and mesh.connections is not None:
            halves, living = np.ones((len(mesh.cells), 2 * mesh.dimension)), np.flatnonzero(self.largest)
            for chunk in chunks(len(living), 8):
                halves[living[chunk]] = self.half_resistances(living[chunk])
            self._fitted_halves = fit_half_resistances(mesh, halves, self.viscosity)

    def require(self, field: Piecewise, key: str) -> None:
        """Refuse a case that leaves some cell without one of the medium's keys. Collective."""
        with self.mesh.comm.together():
            if len(lacking := np.flatnonzero(field.choice < 0)):
                raise ParmfmfeError(
                    f"{self.label}: {self.mesh.describe_cell(lacking[0])} has no {key}. "
                    f"Give `{key}` under [medium], or in a region that holds the cell."
                )

    def _bind_tensor(self, tensor: Tensor) -> Piece:
        d = self.mesh.dimension
        allowed = (1, d, d * d)
        pieces = [self.fields.bind(entry, allowed if len(tensor.entries) == 1 else (1,)) for entry in tensor.entries]
        entries = [expression for piece in pieces for expression in piece.expressions]
        if len(entries) not in allowed:
            raise ParmfmfeError(
                f"{tensor.place}: there are {len(entries)} entries, but the mesh is {d}D. "
                f"Give one, a list of {d}, or {d} lists of {d}."
            )
        if len(entries) < d * d:
            entries = [entries[i % len(entries)] if i == j else number(0) for i in range(d) for j in range(d)]
        return Piece(tuple(entries), tensor.place)

    def _given_tensors(self, cells: np.ndarray | slice, reference: np.ndarray) -> np.ndarray:
        values = self.fields.sample_pieces(self.permeability, cells, reference)
        return values.reshape(*values.shape[:2], self.mesh.dimension, self.mesh.dimension)

    def scaled(self, factors: np.ndarray) -> "Rock":
        """Return this rock with its permeability times a factor for each local cell."""
        rock = copy(self)
        rock._factors = factors if self._factors is None else factors * self._factors
        rock.largest = factors * self.largest
        return rock

    def _tensors(self, cells: np.ndarray | slice, reference: np.ndarray) -> np.ndarray:
        """Return K at reference points, (cells, points or 1, d, d), before zeros on its diagonal are raised."""
        tensors = self._unscaled_tensors(cells, reference)
        return tensors if self._factors is None else tensors * self._factors[cells, None, None, None]

    def _unscaled_tensors(self, cells: np.ndarray | slice, reference: np.ndarray) -> np.ndarray:
        follows = self.follows_layers[cells]
        if self._along_layers is None or not follows.any():
            return self._given_tensors(cells, reference)
        principal = self.fields.sample(self._along_layers, cells, reference)[:, 0]
        turned = layer_tensors(self.mesh.cells.corners[cells], principal, reference)
        if follows.all():
            return turned
        given = self._given_tensors(cells, reference)
        tensors = empty_stack((len(follows), max(given.shape[1], turned.shape[1])), 3, 3)
        tensors[follows], tensors[~follows] = turned[follows], given[~follows]
        return tensors

    def _survey(self) -> np.ndarray:
        """Check the permeability at each cell's centre, note barriers, and return `largest`. Collective."""
        mesh = self.mesh
        largest = np.empty(len(mesh.cells))
        has_zero = np.empty(len(mesh.cells), bool)
        with mesh.comm.together():
            for chunk in chunks(len(largest), 1):
                tensors = self._tensors(chunk, np.full((1, mesh.dimension), 0.5))
                diagonal = np.einsum("cpii->cpi", tensors)
                largest[chunk], has_zero[chunk] = diagonal.max(axis=(1, 2)), (diagonal == 0).any(axis=(1, 2))
                self._factorise(tensors, chunk, np.where(tensors.any(axis=(1, 2, 3)), largest[chunk], 1.0))
        if barriers := mesh.comm.sum(int((has_zero & (largest > 0))[: mesh.owned].sum())):
            self.notes.append(
                f"In {barriers:,} cells the {self.word} is zero along one direction. "
                f"It is raised there to {BARRIER_SHARE:g} of the cell's largest entry."
            )
        return largest

    def _factorise(self, tensors: np.ndarray, cells: np.ndarray | slice, fallback: np.ndarray) -> np.ndarray:
        """Raise the zeros on the diagonals of `tensors`, in place, and return their Cholesky factors."""
        diagonal = np.einsum("cpii->cpi", tensors)
        if not diagonal.all():
            largest = diagonal.max(axis=2, keepdims=True)
            diagonal += (diagonal == 0) * BARRIER_SHARE * np.where(largest > 0, largest, fallback[:, None, None])
        factor, failed = checked_cholesky(tensors, ASYMMETRY)
        if failed:
            row, point = failed
            self._refuse(tensors[row, point], int(np.arange(len(self.mesh.cells))[cells][row]))
        return factor

    def _refuse(self, tensor: np.ndarray, cell: int) -> None:
        if tensor.diagonal().min() < 0:
            fault, fix = f"is negative, {tensor.diagonal().min():.6g} in SI,", "Use 0 for a cell that carries no flow"
        else:
            shown = "[" + ", ".join("[" + ", ".join(f"{entry:.6g}" for entry in row) + "]" for row in tensor) + "]"
            fault = f"{shown} is not symmetric positive definite"
            fix = "Make K_ij equal K_ji, and smaller in size than sqrt(K_ii K_jj)"
        place = self.permeability.pieces[self.permeability.choice[cell]].place
        raise ParmfmfeError(f"{place}: the {self.word} {fault} in {self.mesh.describe_cell(cell)}. {fix}.")

    def permeability_at(self, cells: np.ndarray | slice, reference: np.ndarray) -> np.ndarray:
        """Return K as the solver uses it, (cells, points or 1, d, d)."""
        tensors = self._tensors(cells, reference)
        self._factorise(tensors, cells, self.largest[cells])
        return tensors

    def mobility_factor(self, cells: np.ndarray | slice, reference: np.ndarray) -> np.ndarray:
        """Return the lower triangular L with L L^T = K / viscosity, (cells, points or 1, d, d)."""
        factor = self._factorise(self._tensors(cells, reference), cells, self.largest[cells])
        factor /= np.sqrt(self.viscosity)
        return factor

    def given_mobility_factor(self, cells: np.ndarray | slice, reference: np.ndarray) -> np.ndarray:
        """Return `mobility_factor` with one tensor for each of a grid file's cells. Checkpoints identify rock by it."""
        factor = self._factorise(self._given_tensors(cells, reference), cells, self.largest[cells])
        return factor / np.sqrt(self.viscosity)

    def cell_map(self, cells: np.ndarray | slice, reference: np.ndarray) -> CellMap:
        jacobian = jacobians(self.mesh.cells.corners[cells], reference)
        return CellMap(jacobian, self.thickness * np.abs(determinants(jacobian)))

    def half_resistances(self, cells: np.ndarray | slice) -> np.ndarray:
        """Return the two-point resistance from each cell's centre to each of its faces, (cells, 2d)."""
        if self._fitted_halves is not None:
            return self._fitted_halves[cells]
        centre = np.full((1, self.mesh.dimension), 0.5)
        tensors = self.permeability_at(cells, centre)[:, 0]
        principal = np.full(tensors.shape[:2], np.nan)
        if self._along_layers is not None:
            follows = self.follows_layers[cells]
            principal[follows] = self.fields.sample(self._along_layers, cells, centre)[follows, 0]
            principal *= 1 if self._factors is None else self._factors[cells, None]
        halves = half_transmissibilities(self.mesh.cells.corners[cells], tensors, principal)
        return self.viscosity / (self.thickness * halves)

    def resistance(self, cells: np.ndarray | slice, reference: np.ndarray) -> np.ndarray:
        """Return the integrand of the velocity mass matrix on the reference cell, (cells, points, d, d).

        With the Piola map DF, it is DF^T (K / viscosity)^-1 DF / volume.
        Going through the Cholesky factor keeps it positive definite at any anisotropy. It may be read-only.
        """
        if self.is_two_point:
            result = node_resistances(self.half_resistances(cells), reference)
        else:
            factors = self.mobility_factor(cells, reference)
            result = mass_integrand(self.mesh.cells.corners[cells], reference, factors, self.thickness)
        return result if self.easing is None else self.easing.apply(cells, reference, result)


def _thickness(mesh: Mesh, case: Case) -> float:
    if mesh.dimension == 3 and case.mesh.thickness is not None:
        raise ParmfmfeError(f"{case.mesh.place}: `thickness` is for 2D models, and this mesh is 3D. Remove it.")
    return case.mesh.thickness or 1.0


def _weight(mesh: Mesh, case: Case) -> np.ndarray:
    fluid = case.fluid
    if fluid.gravity is None or fluid.density is None:
        return np.zeros(mesh.dimension)
    require_coordinates(mesh, fluid.gravity, f"{fluid.place}: `gravity`")
    return fluid.density * np.array(fluid.gravity)


def require_coordinates(mesh: Mesh, point: tuple[float, ...], what: str) -> None:
    """Refuse a point or vector that does not have the mesh's dimension."""
    if len(point) != mesh.dimension:
        raise ParmfmfeError(
            f"{what} has {len(point)} coordinates, but the mesh is {mesh.dimension}D. Give {mesh.dimension}."
        )


def _require_viscosity(case: Case, label: str) -> None:
    if case.groundwater:
        raise ParmfmfeError(
            f"{case.label}: {label} holds permeabilities, but the case speaks of heads. "
            "Give a `conductivity` under [medium], or use pressures and a viscosity."
        )
    if case.fluid.viscosity is None:
        raise ParmfmfeError(
            f"{case.label}: the permeability in {label} is in mD, so the case needs a viscosity. "
            'Add viscosity = "1 cP" under [fluid].'
        )
