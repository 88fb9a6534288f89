"""A study as a journal of plain data, in memory, in a SQLite file or in PostgreSQL."""
