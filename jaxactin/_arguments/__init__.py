"""Checks on what users pass in, and conversions of its units."""
