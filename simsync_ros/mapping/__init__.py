"""The essential graph, its refinement and its certified solution."""
