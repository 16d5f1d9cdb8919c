"""Finding the parameter with the widest gap, and proving that there is none."""
