"""Measurement tables as a kind of data: the caps and islands of single filaments."""
