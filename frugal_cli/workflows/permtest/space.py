"""Which of a stack's elements are neighbours, and the spatial statistic that `permtest` was asked for."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from frugal_cli.inference.permutation import neighbours
from frugal_cli.inference.permutation.engine import Enhancer
from frugal_cli.inference.permutation.neighbours import CONNECTIVITIES, Graph
from frugal_cli.inference.permutation.normal_scores import OfNormalScores
from frugal_cli.io.formats.surfaces import Surface, read_surface
from frugal_cli.io.stacks.layouts import CiftiLayout, Layout, SurfaceLayout, TableLayout
from frugal_cli.io.stacks.stack import Stack
from frugal_cli.options.permtest import PermtestOptions
from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.errors import InputError, listing, require_choice
from frugal_cli.runtime.files import PathLike, absolute
from frugal_cli.runtime.grid import MNI_SPACE
from frugal_cli.workflows.permtest.study import map_shape

if TYPE_CHECKING:
    from frugal_cli.mri.anat.brain_atlas import BrainAtlas

# Voxels are in the template's space if they lie in its tissue and cover it. If their header says that they
# are, one of the two is enough, so that a skeleton or a whole field of view is named too.
_MIN_IN_TISSUE, _MIN_COVERED, _MIN_MNI_BRAIN_MM3 = 0.7, 0.93, 1.4e6
_SAMPLED_VOXELS = 20_000


def spatial_defaults(options: PermtestOptions) -> dict[str, Any]:
    """The options of TFCE and of clusters, checked, and with their defaults filled in."""
    tfce, connectivity = options.tfce or options.tbss, options.connectivity
    if not tfce and (options.tfce_e, options.tfce_h) != (None, None):
        raise InputError("--tfce-e and --tfce-h are for --tfce. Add it, or leave them out.")
    if options.cluster_threshold is None and options.cluster_statistic:
        raise InputError("--cluster-statistic needs --cluster-threshold, such as 3.1 for t.")
    if tfce and options.cluster_threshold is not None:
        raise InputError("--tfce and --cluster-threshold are two tests. Choose one.")
    if connectivity is not None:
        require_choice("--connectivity", str(connectivity), map(str, CONNECTIVITIES))
    defaults = {
        "tfce_e": 1.0 if options.tbss else 0.5,
        "tfce_h": 2.0,
        "connectivity": 26 if options.tbss else None,
        "cluster_statistic": "mass",
    }
    return {"tfce": tfce} | {name: value for name, value in defaults.items() if vars(options)[name] is None}


def _along_tracts(layout: Layout) -> tuple[Array, Array] | None:
    """Each element's tract and position, if the table's last key numbers the nodes of one or more tracts."""
    if not isinstance(layout, TableLayout):
        return None
    (*_, key), (*owners, nodes) = layout.keys, layout.keys.values()
    if not (layout.has_nodes or ("node" in key.casefold() and all(map(str.isdecimal, nodes)))):
        return None
    tracts = np.unique(np.array([*owners, [""] * len(nodes)]).T, axis=0, return_inverse=True)[1]
    return tracts.ravel(), np.array(nodes, float)


def _subcortical_links(layout: CiftiLayout, connectivity: int) -> Array:
    """Between the voxels of each structure."""
    grayordinates = layout.axis[layout.indices]
    links = [np.zeros((2, 0), int)]
    for name in np.unique(grayordinates.name[grayordinates.volume_mask]):
        members = np.flatnonzero(grayordinates.name == name)
        links.append(members[neighbours.lattice(grayordinates.voxel[members], connectivity).links])
    return np.hstack(links)


@dataclass(frozen=True, eq=False)
class Space:
    """Maps of `shape` in a `layout`. `vertices` are the elements' places on the `meshes` in turn, or −1."""

    layout: Layout
    shape: tuple[int, ...]
    features: list[str]
    options: PermtestOptions
    meshes: list[Surface]
    vertices: Array | None
    symmetric: bool = False

    @property
    def score(self) -> str | None:
        """The name of the map of TFCE or cluster scores, if either is asked for."""
        if self.options.cluster_threshold is not None:
            return f"cluster_{self.options.cluster_statistic}"
        return "tfce" if self.options.tfce else None

    def enhancer(self, degrees_of_f: tuple[int, float] | None) -> Enhancer:
        """TFCE's exponents suit a statistic like z, so F is turned into one."""
        from frugal_cli.inference.permutation.clusters import ClusterStatistic
        from frugal_cli.inference.permutation.tfce import Tfce

        options = self.options
        if options.cluster_threshold is not None:
            return ClusterStatistic(
                self.graph, options.cluster_threshold, options.cluster_statistic == "mass"
            )
        assert options.tfce_e is not None and options.tfce_h is not None
        tfce = Tfce(self.graph, options.tfce_e, options.tfce_h)
        return OfNormalScores(tfce, *degrees_of_f) if degrees_of_f else tfce

    @cached_property
    def kind(self) -> str | None:
        """volume, surface, tracts, network or grid; None if the elements have no neighbours."""
        if self.layout.grid is not None:
            return "volume"
        if self.meshes:
            return "surface"
        if self.layout.lists_elements:
            return "tracts" if _along_tracts(self.layout) else None
        if self.options.connectivity and len(self.shape) <= 3:
            return "grid"
        return "network" if len(self.shape) == 2 and self.shape[0] == self.shape[1] > 2 else None

    @cached_property
    def _atlas(self) -> "BrainAtlas | None":
        """frugal's own, if these are voxels in the template's space."""
        grid = self.layout.grid
        if grid is None or not (
            grid.space == MNI_SPACE or self.shape[0] * grid.voxel_mm3 > _MIN_MNI_BRAIN_MM3
        ):
            return None
        from frugal_cli.io.study.brain_atlas import read_brain_atlas

        atlas = read_brain_atlas()
        some = np.arange(0, self.shape[0], self.shape[0] // _SAMPLED_VOXELS | 1)
        share = atlas.share_in_tissue(grid.to_world(self.layout.voxels(some)))
        covered = share * self.shape[0] * grid.voxel_mm3 / atlas.tissue_mm3
        fits = share > _MIN_IN_TISSUE, covered > _MIN_COVERED
        return atlas if (any(fits) if grid.space == MNI_SPACE else all(fits)) else None

    def places(self, elements: Array, groups: Array) -> dict[str, list[str]]:
        """A column that names where most of each group of flat elements lies, if that is known."""
        if self.layout.grid is None or self._atlas is None:
            return {}
        voxels = self.layout.voxels(np.unravel_index(elements, self.shape)[0])
        points, grey = self.layout.grid.to_world(voxels), self.features == ["gm"]
        return {"place": self._atlas.places(points, groups, grey=grey) if len(voxels) else []}

    @cached_property
    def graph(self) -> Graph:
        connectivity = self.options.connectivity or 6
        if self.kind == "network":
            return neighbours.network(self.shape[0], symmetric=self.symmetric)
        if self.kind == "grid":
            return neighbours.lattice(np.argwhere(np.ones(self.shape, bool)), connectivity)
        if self.kind == "volume":
            graph = neighbours.lattice(self.layout.voxels(), connectivity)
        elif self.vertices is not None:
            starts = np.cumsum([0, *(len(mesh.vertices) for mesh in self.meshes)])
            triangles = [mesh.triangles + start for mesh, start in zip(self.meshes, starts, strict=False)]
            graph = neighbours.mesh(np.vstack(triangles), self.vertices)
            if isinstance(self.layout, CiftiLayout):
                deep = _subcortical_links(self.layout, connectivity)
                graph = Graph.of(np.hstack([graph.links, deep]), len(self.vertices))
        else:
            places = _along_tracts(self.layout)
            assert places is not None
            graph = neighbours.profiles(*places)
        return graph.for_measures(math.prod(self.shape[1:]))


def _cortex_on_meshes(layout: CiftiLayout, meshes: list[Surface], stack: PathLike) -> Array:
    if not hasattr(layout.axis, "vertex"):
        raise InputError(f"--mesh is for values at vertices, and {stack} holds parcels. Leave it out.")
    counts, grayordinates = dict(sorted(layout.axis.nvertices.items())), layout.axis[layout.indices]
    if list(counts.values()) != [len(mesh.vertices) for mesh in meshes]:
        wanted = listing(f"{name} ({count:,} vertices)" for name, count in counts.items())
        raise InputError(f"{stack} needs one --mesh for each of these, in this order: {wanted}.")
    starts = dict(zip(counts, np.cumsum([0, *counts.values()]), strict=False))
    return np.asarray(grayordinates.vertex + [starts.get(name, 0) for name in grayordinates.name])


def _on_meshes(layout: Layout, shape: tuple[int, ...], meshes: list[Surface], stack: PathLike) -> Array:
    if layout.grid is not None or layout.keys:
        raise InputError(f"--mesh is for values at vertices, which {stack} does not hold. Leave it out.")
    if bare := [mesh.path for mesh in meshes if not len(mesh.triangles)]:
        raise InputError(f"{bare[0]} has no triangles. Give a surface mesh.")
    if isinstance(layout, CiftiLayout):
        return _cortex_on_meshes(layout, meshes, stack)
    mask = layout.mask if isinstance(layout, SurfaceLayout) else None
    count, available = shape[0] if mask is None else len(mask), sum(len(mesh.vertices) for mesh in meshes)
    if count != available:
        raise InputError(
            f"{stack} has values at {count:,} vertices, and --mesh has {available:,}. Give the mesh that the "
            "values lie on; for two hemispheres, give --mesh twice, in the order of the values."
        )
    return np.arange(count) if mask is None else np.flatnonzero(mask)


def mesh_files(options: PermtestOptions) -> Sequence[PathLike]:
    return [options.mesh] if isinstance(options.mesh, str | os.PathLike) else options.mesh or []


def read_space(stack: Stack, options: PermtestOptions) -> Space:
    layout, shape = stack.layout, map_shape(stack, options.statistic)
    if layout.keys and len(stack.shape) == 1 and shape != stack.shape:
        # A wide table's two columns become one correlation.
        layout = TableLayout({key: [" with ".join(names)] for key, names in layout.keys.items()})
    meshes = [read_surface(absolute(path)) for path in mesh_files(options)]
    vertices = _on_meshes(layout, shape, meshes, options.stack) if meshes else None
    space = Space(layout, shape, stack.source.features, options, meshes, vertices)
    if space.score and (space.kind is None or math.prod(shape) == 1):
        option = "--tfce" if options.tfce else "--cluster-threshold"
        raise InputError(
            f"{option} needs to know which elements of {options.stack} are neighbours. Give a 3-D image or a "
            "square matrix per subject, a long table of tracts and nodes, or values at vertices with --mesh. "
            "For an array on a regular grid, add --connectivity 6."
        )
    return space
