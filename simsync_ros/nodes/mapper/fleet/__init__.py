"""The trackers that a mapper serves: who they are, whose turn it is, and what each is told."""
