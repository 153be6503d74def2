"""Each kind of data as a block of residuals, and the predictions that it is compared with."""
