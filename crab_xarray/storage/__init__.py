"""Files, Parquet footers, byte ranges of cells, and caches. Internal."""
