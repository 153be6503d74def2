"""From files as people save them to checked numbers in the package units."""
