"""Where a placement keeps its decisions and updates: in memory, SQLite or PostgreSQL."""
