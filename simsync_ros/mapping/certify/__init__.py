"""The SIM-Sync problem of a map, and its certified solution."""
