"""Estimate the geometry of a scan from its views: the angles, the axis, and a cone's calibration."""
