"""Small meshes, and writers that put them in every format that is read."""

import itertools
import warnings
from contextlib import redirect_stderr
from io import StringIO

import meshio
import numpy as np

from parmfmfe.element.geometry import cell_volumes, face_corners

RINGS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
CELL_TYPES = {2: "quad", 3: "hexahedron"}
FACE_TYPES = {2: "line", 3: "quad"}


def grid(*counts):
    """Return the points and the cells, in VTK's order, of a grid of unit cells. x runs slowest."""
    points = np.array(list(itertools.product(*(range(count + 1) for count in counts))), float)
    numbers = np.arange(len(points)).reshape([count + 1 for count in counts])
    corners = [
        numbers[tuple(slice(start, start + count) for start, count in zip(ring, counts, strict=False))].ravel()
        for ring in RINGS[: 2 ** len(counts)]
    ]
    return points, np.stack(corners, axis=1)


def plain_mesh(points, cells):
    return meshio.Mesh(points, [(CELL_TYPES[points.shape[1]], cells)])


class Model:
    """A grid whose first slab of cells has the label 1 and the rest 2, and whose side x = 0 has the label 3."""

    def __init__(self, *counts, seed=0):
        self.dimension = len(counts)
        self.points, self.cells = grid(*counts)
        random = np.random.default_rng(seed)
        self.slab = len(self.cells) // counts[0]
        self.labels = np.where(np.arange(len(self.cells)) < self.slab, 1, 2)
        self.faces = self.cells[: self.slab][:, [0, 3] if self.dimension == 2 else [0, 3, 7, 4]]
        self.points[:, 1:] += random.uniform(-0.2, 0.2, self.points[:, 1:].shape)
        self.space = np.pad(self.points, ((0, 0), (0, 3 - self.dimension)))
        self.node_numbers = random.permutation(5 * len(self.points))[: len(self.points)] + 1

    def meshio(self, *label_names):
        labels = [np.full(self.slab, 3), self.labels]
        blocks = [(FACE_TYPES[self.dimension], self.faces), (CELL_TYPES[self.dimension], self.cells)]
        return meshio.Mesh(self.space, blocks, cell_data=dict.fromkeys(label_names, labels))

    def assert_read_as(self, mesh, has_regions=True):
        corners = self.points[self.cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2**self.dimension]]]
        np.testing.assert_allclose(mesh.points[mesh.cells], corners, rtol=0, atol=1e-9)
        expected = {str(label): np.flatnonzero(self.labels == label).tolist() for label in set(self.labels)}
        assert {name: rows.tolist() for name, rows in mesh.regions.items()} == (expected if has_regions else {})
        assert {name: faces.tolist() for name, faces in mesh.boundaries.items()} == {
            "3": [[cell, 0] for cell in range(self.slab)]
        }
        assert mesh.warnings == ()


def volume(mesh, region=None):
    return cell_volumes(mesh.points[mesh.cells])[mesh.regions[region] if region else slice(None)].sum()


def face_points(mesh, boundary):
    """Return the (faces, corners, dimension) coordinates of a boundary."""
    faces = mesh.boundaries[boundary]
    return mesh.points[mesh.cells[faces[:, :1], face_corners(mesh.dimension)[faces[:, 1]]]]


def rows(*columns, separator=" "):
    """Return lines of text from columns, each an array of one or two axes or one value for all lines."""
    count = len(next(column for column in columns if np.ndim(column)))
    tables = [np.reshape(column, (count, -1)).tolist() if np.ndim(column) else [[column]] * count for column in columns]
    return "".join(separator.join(map(str, itertools.chain(*parts))) + "\n" for parts in zip(*tables, strict=True))


def write_gmsh_22(path, model, parametric=False):
    numbers, count = model.node_numbers, len(model.cells)
    face_type, cell_type = (1, 3) if model.dimension == 2 else (3, 5)
    name, parameters = ("ParametricNodes", (2, 1, 0.25, 0.5)) if parametric else ("Nodes", ())
    path.write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n${name}\n{len(numbers)}\n{rows(numbers, model.space, *parameters)}"
        f"$End{name}\n$Elements\n{count + model.slab}\n"
        + rows(count + 1 + np.arange(model.slab), face_type, 2, 3, 1, numbers[model.faces])
        + rows(1 + np.arange(count), cell_type, 2, model.labels, 1, numbers[model.cells])
        + "$EndElements\n"
    )


def write_gmsh_41(path, model):
    numbers, count, dimension = model.node_numbers, len(model.cells), model.dimension
    face_type, cell_type = (1, 3) if dimension == 2 else (3, 5)
    blocks = [(dimension - 1, 3, face_type, model.faces, count + 1 + np.arange(model.slab))] + [
        (dimension, label, cell_type, model.cells[model.labels == label], 1 + np.flatnonzero(model.labels == label))
        for label in sorted(set(model.labels))
    ]
    sizes = " ".join(str(sum(block[0] == level for block in blocks)) for level in range(4))
    path.write_text(
        f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Entities\n{sizes}\n"
        + "".join(f"{block[1]} 0 0 0 1 1 1 1 {block[1]} 0\n" for block in blocks)
        + f"$EndEntities\n$Nodes\n1 {len(numbers)} {numbers.min()} {numbers.max()}\n{dimension} 1 0 {len(numbers)}\n"
        + f"{rows(numbers)}{rows(model.space)}$EndNodes\n"
        + f"$Elements\n{len(blocks)} {count + model.slab} 1 {count + model.slab}\n"
        + "".join(f"{a} {b} {c} {len(nodes)}\n{rows(tags, numbers[nodes])}" for a, b, c, nodes, tags in blocks)
        + "$EndElements\n"
    )


def write_abaqus(path, model):
    numbers, count = model.node_numbers, len(model.cells)
    kind, side = ("CPE4P", "S4") if model.dimension == 2 else ("C3D8P", "S6")
    path.write_text(
        f"*Heading\n** a comment\n*Part, name=rock\n*Node\n{rows(numbers, model.points, separator=', ')}"
        f"*Element, type={kind}\n{rows(1 + np.arange(count), numbers[model.cells], separator=', ')}"
        f"*Elset, elset=1, generate\n1, {model.slab}, 1\n"
        + (f"*Elset, elset=2\n{rows(1 + np.arange(model.slab, count))}" if count > model.slab else "")
        + "*End Part\n*Assembly, name=all\n*Instance, name=rock-1, part=rock\n*End Instance\n"
        f"*Surface, type=ELEMENT, name=3\nrock-1.1, {side}\n*End Assembly\n"
    )


def write_su2(path, model):
    face_type, cell_type = (3, 9) if model.dimension == 2 else (9, 12)
    path.write_text(
        f"% a comment\nNDIME= {model.dimension}\nNELEM= {len(model.cells)}\n{rows(cell_type, model.cells)}"
        f"NPOIN= {len(model.points)}\n{rows(model.points)}"
        f"NMARK= 1\nMARKER_TAG= 3\nMARKER_ELEMS= {model.slab}\n{rows(face_type, model.faces)}"
    )


def write_exodus(path, model, form, kind=None, side=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import netCDF4

    labels = sorted(set(model.labels))
    points = model.space if kind else model.points
    kind = kind or ("QUAD4" if model.dimension == 2 else "HEX8")
    arrays = {f"coord{axis}": values for axis, values in zip("xyz", points.T, strict=False)}
    arrays |= {f"connect{label}": model.cells[model.labels == label] + 1 for label in labels}
    arrays |= {"eb_prop1": np.array(labels), "ss_prop1": np.array([3]), "elem_ss1": 1 + np.arange(model.slab)}
    arrays["side_ss1"] = np.full(model.slab, side or 4)
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        for name, values in arrays.items():
            axes = [dataset.createDimension(f"num_{name}_{i}", size).name for i, size in enumerate(values.shape)]
            variable = dataset.createVariable(name, "f8" if values.dtype.kind == "f" else "i4", axes)
            variable[:] = values
            if name.startswith("connect"):
                variable.elem_type = kind


def write_with_meshio(path, mesh, file_format=None, **options):
    with redirect_stderr(StringIO()):
        mesh.write(path, file_format, **options)


def _through_meshio(file_format, *label_names, **options):
    return lambda path, model: write_with_meshio(path, model.meshio(*label_names), file_format, **options)


TEXT_WRITERS = {
    "2.2.msh": write_gmsh_22,
    "parametric.msh": lambda path, model: write_gmsh_22(path, model, parametric=True),
    "4.1.msh": write_gmsh_41,
    "parts.inp": write_abaqus,
    "zone.su2": write_su2,
    "text.mesh": _through_meshio("medit", "medit:ref"),
    "text.vtk": _through_meshio("vtk42", "material", binary=False),
    "offsets.vtk": _through_meshio("vtk", "CellEntityIds", binary=False),
    "text.vtu": _through_meshio("vtu", "stratum", binary=False),
    "zlib.vtu": _through_meshio("vtu", "attribute"),
    "lzma.vtu": _through_meshio("vtu", "attribute", compression="lzma"),
    "inline.xdmf": _through_meshio("xdmf", "name_to_read", data_format="XML"),
}
WRITERS = TEXT_WRITERS | {
    "binary.msh": _through_meshio("gmsh22", "gmsh:physical", "gmsh:geometrical", binary=True),
    "binary.vtk": _through_meshio("vtk42", "material", binary=True),
    "binary.meshb": _through_meshio("medit", "medit:ref"),
    "hdf5.xdmf": _through_meshio("xdmf", "subdomains"),
    "families.med": _through_meshio("med", "cell_tags"),
    "classic.exo": lambda path, model: write_exodus(path, model, "NETCDF3_64BIT_OFFSET"),
    "hdf5.exo": lambda path, model: write_exodus(path, model, "NETCDF4"),
}
