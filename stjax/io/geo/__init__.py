"""Places on the ground: coordinates, one common map, and grids of demand points."""
