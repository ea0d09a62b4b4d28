"""The command line. Only `main` is public."""

from jaxsamplers.cli.entry import main

__all__ = ["main"]
