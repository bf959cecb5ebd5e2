"""The `jaxrisk` command: its options, one run of it, and the settings of its process."""

from jaxrisk.cli.commands import app, main

__all__ = ["app", "main"]
