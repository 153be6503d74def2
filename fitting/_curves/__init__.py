"""Time courses as a kind of data: traces of single filaments, and bulk curves."""
