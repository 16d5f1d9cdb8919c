"""Write graetz.xdmf: a channel of two unit squares.

Cell tags: 1 upstream, 2 downstream. Facet tags: 1 for the inlet and the upstream walls, 2 for the
downstream walls, 3 for the outlet.
"""

import gmsh
from export import export

gmsh.initialize()
for start in (0, 1):
    gmsh.model.occ.addRectangle(start, 0, 0, 1, 1)
export(
    __file__,
    size=0.06,
    cell_tag=lambda x, y, z: 1 if x < 1 else 2,
    facet_tag=lambda x, y, z: 1 if x < 1 else 2 if x < 1.9 else 3,
)
