"""The `jaxactin` command. Heavy imports wait until a command runs, to keep --help quick."""
