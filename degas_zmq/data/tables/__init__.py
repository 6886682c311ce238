"""Tables of named columns, from text or Parquet. `cells` and its users load Arrow."""
