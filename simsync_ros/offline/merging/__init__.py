"""Joining saved maps into one."""
