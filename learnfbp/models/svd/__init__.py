"""The two singular value decompositions behind `Spectral`. docs/svd.md describes them."""
