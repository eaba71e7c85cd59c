"""A trained model outside training: its evaluation, and its export for transformers."""
