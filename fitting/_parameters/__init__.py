"""Everything that a fit does not know exactly, and how that maps to the statistics' coordinates."""
