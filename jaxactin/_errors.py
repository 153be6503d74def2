"""The one error that users are meant to see."""


def printable(text: object) -> str:
    """Return it on one line, with anything that a terminal would act on spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""

    def __str__(self) -> str:
        """A message may quote names from users' files, and a traceback prints it as it is."""
        return printable(super().__str__())
