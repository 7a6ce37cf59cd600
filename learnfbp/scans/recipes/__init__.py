"""Decide once, and run anywhere: `decide` makes a `Recipe` of plain values, and a `Runner` makes its images."""
