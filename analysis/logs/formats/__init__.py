"""One reader for each format. Each gives a `Log`, and sources.py chooses among them."""
