"""Whether a map can be trusted: evidence that the solver did not fit, held against it."""
