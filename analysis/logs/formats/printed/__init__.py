"""What a trainer printed to its console."""
