"""One input file as bytes, as lines of text, or as a value for each row of the data."""
