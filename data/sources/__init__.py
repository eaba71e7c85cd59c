"""Finding and reading the text that a store is made of."""
