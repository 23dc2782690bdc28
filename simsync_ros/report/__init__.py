"""Showing a run: as closing lines in the terminal, as a web page and as a picture."""
