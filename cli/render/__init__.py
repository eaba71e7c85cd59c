"""From results to text and JSON. Nothing here decides anything."""
