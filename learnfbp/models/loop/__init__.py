"""Filtered back projection in a loop, with a small network between its rounds."""
