"""Recognising a place again, and deciding whether to believe it."""
