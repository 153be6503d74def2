"""Pickles from version 0.1 look for `InputError` under this module's name."""

from jaxactin._errors import InputError

__all__ = ["InputError"]
