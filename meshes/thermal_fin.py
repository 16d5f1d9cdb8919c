"""Write thermal_fin.xdmf: a post with four pairs of fins, cut out of a regular grid.

Cell tags: 0 for the post, 1 to 4 for the fins from the bottom. Facet tags: 1 for the root, 2 for
the rest of the boundary. Run it in serial.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import io, mesh

grid = mesh.create_rectangle(MPI.COMM_SELF, [(-3, 0), (3, 4)], (72, 48))
x, y, _ = mesh.compute_midpoints(grid, 2, np.arange(2 * 72 * 48, dtype=np.int32)).T
kept = np.flatnonzero((np.abs(x) < 0.5) | (y % 1 > 0.75)).astype(np.int32)
fin = mesh.create_submesh(grid, 2, kept)[0]
fin.name = "mesh"

cells = np.arange(len(kept), dtype=np.int32)
x, y, _ = mesh.compute_midpoints(fin, 2, cells).T
cell_tags = mesh.meshtags(fin, 2, cells, np.where(np.abs(x) < 0.5, 0, np.ceil(y)).astype(np.int32))
fin.topology.create_connectivity(1, 2)
facets = mesh.exterior_facet_indices(fin.topology)
root = mesh.compute_midpoints(fin, 1, facets)[:, 1] < 1e-9
facet_tags = mesh.meshtags(fin, 1, facets, np.where(root, 1, 2).astype(np.int32))
cell_tags.name, facet_tags.name = "cells", "facets"

path = Path(__file__).with_suffix(".xdmf")
with io.XDMFFile(fin.comm, path, "w") as file:
    file.write_mesh(fin)
    file.write_meshtags(cell_tags, fin.geometry)
    file.write_meshtags(facet_tags, fin.geometry)
