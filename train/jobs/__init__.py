"""From a command to a checked job, and the state of its folder."""
