"""The `snl` command, one subcommand a module."""
