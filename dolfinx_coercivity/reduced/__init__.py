"""The online layer: small dense problems whose size does not depend on the mesh."""
