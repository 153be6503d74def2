"""Least squares, intervals and tests over stacked residuals. Nothing here knows of actin."""
