"""One ensemble, from its arguments to its Dataset."""
