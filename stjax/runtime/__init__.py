"""How a solve is run: compiled, stored, padded and batched, within the memory that there is."""
