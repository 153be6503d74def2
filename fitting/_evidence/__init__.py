"""Each kind of data as weighted residuals, with what is known of their errors."""
