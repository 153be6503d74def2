"""Finding the parts of tracked traces that the model is not meant to describe."""
