"""The `simsync` command: one module for each subcommand, and a few that they share."""
