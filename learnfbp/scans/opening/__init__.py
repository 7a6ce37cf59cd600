"""Open a scan: arrange what a reader has found into a `Scan`, with its layout, its values and its beam."""
