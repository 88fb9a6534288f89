"""Reading and writing CSV, TSV and xlsx tables. pandas loads only when a table is read."""

from pyro_causal.tables.reading import TableSource, read_table
from pyro_causal.tables.writing import write_table

__all__ = ["TableSource", "read_table", "write_table"]
