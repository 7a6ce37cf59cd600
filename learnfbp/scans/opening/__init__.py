"""Open a scan: arrange a reader's `Contents` into a `Scan`, with its layout, its values and its beam."""
