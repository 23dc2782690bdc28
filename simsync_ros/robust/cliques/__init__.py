"""The exact maximum clique."""
