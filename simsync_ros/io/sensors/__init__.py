"""Checking and combining what sensors deliver, in the same way live and offline."""
