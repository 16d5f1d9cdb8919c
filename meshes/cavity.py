"""Write cavity.xdmf: a rectangular cavity with a round inclusion.

Cell tags: 1 for the cavity, 2 for the inclusion. Facet tags: 1 for the left wall, 2 for the others.
"""

from math import dist

import gmsh
from export import export

gmsh.initialize()
gmsh.model.occ.addRectangle(0, 0, 0, 1.4, 1)
gmsh.model.occ.addDisk(0.9, 0.4, 0, 0.25, 0.25)
export(
    __file__,
    size=0.06,
    cell_tag=lambda x, y, z: 2 if dist((x, y), (0.9, 0.4)) < 0.01 else 1,
    facet_tag=lambda x, y, z: 1 if x < 1e-6 else 2,
)
