"""One subcommand to a module, under the name `command`."""
