"""All that depends on the mesh and the order alone, and so serves any number of solves."""

from dataclasses import dataclass
from functools import cached_property

from parmfmfe.discretisation.batching import visiting_order
from parmfmfe.discretisation.blocks import BLOCK_KERNELS
from parmfmfe.discretisation.layout import LAYOUT_KERNELS, Layout, plan_layout
from parmfmfe.discretisation.separable import SEPARABLE_KERNELS, line_kernel
from parmfmfe.discretisation.sweep import sweep_kernel
from parmfmfe.element.element import Element, make_element
from parmfmfe.kernels.cache import Kernel
from parmfmfe.kernels.cholesky import cholesky_kernel
from parmfmfe.kernels.union_find import join_kernel
from parmfmfe.mesh.distributed import Mesh, mesh_topology
from parmfmfe.mesh.matching import MATCHING_KERNELS
from parmfmfe.mesh.measures import MEASURE_KERNELS, resistance_kernel
from parmfmfe.mesh.topology import Topology


@dataclass(frozen=True, eq=False)
class Grid:
    """A distributed mesh with its element, its topology and the memory layout of its node blocks."""

    mesh: Mesh
    element: Element
    topology: Topology

    @cached_property
    def layout(self) -> Layout:
        """It is planned on first use, since a separable operator needs none. Not collective."""
        return plan_layout(self.element, self.topology, visiting_order(self.mesh, self.topology.neighbours))


def make_grid(mesh: Mesh, order: int) -> Grid:
    """Match up the cells of a mesh. Collective."""
    return Grid(mesh, make_element(order, mesh.dimension), mesh_topology(mesh))


def kernels_for(dimension: int, order: int) -> list[Kernel]:
    """Return the kernels that a solve runs."""
    return [
        *MATCHING_KERNELS,
        *MEASURE_KERNELS,
        *LAYOUT_KERNELS,
        *BLOCK_KERNELS,
        *SEPARABLE_KERNELS,
        join_kernel,
        cholesky_kernel,
        resistance_kernel(dimension),
        sweep_kernel(dimension, order),
        line_kernel(dimension, order),
    ]
