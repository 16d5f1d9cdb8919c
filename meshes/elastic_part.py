"""Write elastic_part.xdmf: a lug of three sections, with a bore in the last.

Cell tags: 1 to 3 from the wall. Facet tags: 1 at the wall, 2 for the bore, 3 for the rest.
"""

from math import ceil, dist

import gmsh
from export import export

gmsh.initialize()
occ = gmsh.model.occ
sections = [occ.addBox(start, -0.6, -0.3, 1, 1.2, 0.6) for start in range(3)]
occ.cut([(3, sections[2])], [(3, occ.addCylinder(2.5, 0, -1, 0, 0, 2, 0.3))])
export(
    __file__,
    size=0.25,
    cell_tag=lambda x, y, z: ceil(x),
    facet_tag=lambda *centre: (
        1 if centre[0] < 1e-6 else 2 if dist(centre, (2.5, 0, 0)) < 0.01 else 3
    ),
)
