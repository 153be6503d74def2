"""The side of a fit that simulates: it takes many points at once and returns their predictions."""
