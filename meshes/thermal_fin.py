"""Write thermal_fin.xdmf: a post with four pairs of fins.

Cell tags: 0 for the post, 1 to 4 for the fins from the bottom. Facet tags: 1 for the root, 2 for
the rest of the boundary.
"""

from math import ceil

import gmsh
from export import export

gmsh.initialize()
gmsh.model.occ.addRectangle(-0.5, 0, 0, 1, 4)
for level in range(4):
    for start in (-3, 0.5):
        gmsh.model.occ.addRectangle(start, level + 0.75, 0, 2.5, 0.25)
export(
    __file__,
    size=0.1,
    cell_tag=lambda x, y, z: 0 if abs(x) < 0.5 else ceil(y),
    facet_tag=lambda x, y, z: 1 if y < 1e-6 else 2,
)
