"""Motion: a sample that drifts, jitters or slips between views. One file for each direction."""
