"""The problems that the solver takes, checked on the way in."""
