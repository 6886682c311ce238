"""Tables of named columns, from text or Parquet. Importing any of these loads Arrow."""
