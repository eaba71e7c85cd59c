"""From finished runs of small models to the settings and the loss of a larger run."""
