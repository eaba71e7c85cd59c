"""From a run and its forecast to a `Comparison` of `Candidate`s, and the advice."""
