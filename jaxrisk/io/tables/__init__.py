"""Data files: from bytes to cells, to a typed table, to losses."""
