"""Values that may vary with position, time or temperature: expressions, tables, CSV files and SymPy."""
