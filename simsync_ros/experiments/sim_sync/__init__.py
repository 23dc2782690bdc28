"""The SIM-Sync paper's experiments on clean matches."""
