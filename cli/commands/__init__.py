"""One file for each command. A command parses its flags, calls one function and renders the result."""
