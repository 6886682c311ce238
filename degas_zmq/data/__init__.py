"""A reader per file format, and the memory-mapped form that workers share."""
