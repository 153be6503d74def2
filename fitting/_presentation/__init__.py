"""What is made of a finished fit: text, figures, draws and predictions.

All of it works from the stored `Findings` alone, so it also serves a fit that was loaded from JSON.
"""
