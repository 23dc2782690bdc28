"""The error that every kind of bad input derives from."""


class InputError(ValueError):
    """A file, argument or parameter cannot be used. The message is one line that names why."""
