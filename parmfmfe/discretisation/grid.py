"""All that depends on the mesh and the order alone, and so serves any number of solves."""

from dataclasses import dataclass

from parmfmfe.discretisation.batching import visiting_order
from parmfmfe.discretisation.blocks import BLOCK_KERNELS
from parmfmfe.discretisation.layout import LAYOUT_KERNELS, Layout, plan_layout
from parmfmfe.discretisation.sweep import sweep_kernel
from parmfmfe.element.element import Element, make_element
from parmfmfe.kernels.cache import Kernel
from parmfmfe.kernels.union_find import join_kernel
from parmfmfe.mesh.distributed import Mesh, mesh_topology
from parmfmfe.mesh.topology import Topology


@dataclass(frozen=True, eq=False)
class Grid:
    """A distributed mesh with its element, its topology and the memory layout of its node blocks."""

    mesh: Mesh
    element: Element
    topology: Topology
    layout: Layout


def make_grid(mesh: Mesh, order: int) -> Grid:
    """Match up the cells of a mesh and plan its node blocks. Collective."""
    element = make_element(order, mesh.dimension)
    topology = mesh_topology(mesh)
    return Grid(mesh, element, topology, plan_layout(element, topology, visiting_order(mesh, topology.neighbours)))


def kernels_for(dimension: int, order: int) -> list[Kernel]:
    """Return the kernels that a solve runs."""
    return [*LAYOUT_KERNELS, *BLOCK_KERNELS, join_kernel, sweep_kernel(dimension, order)]
