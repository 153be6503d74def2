"""The one error that users are meant to see."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""
