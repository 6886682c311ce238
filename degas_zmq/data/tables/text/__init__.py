"""Tables in text: from bytes in any code page to columns of strings. `delimited.py` leads."""
