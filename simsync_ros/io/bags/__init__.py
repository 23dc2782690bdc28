"""Bags as topics and messages. Only the topics that are asked for need to be sound."""
