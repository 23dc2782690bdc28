"""The `simsync` command: one module per subcommand."""
