"""What the user sees of a fit: its result, its text and its figure."""
