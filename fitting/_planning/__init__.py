"""Planning experiments: the one fit, on the data that a known truth is expected to give."""
