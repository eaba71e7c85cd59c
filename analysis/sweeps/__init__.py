"""From finished runs to the best learning rate."""
