"""The release's number, in a module of its own so that any layer can import it."""

__version__ = "0.3.0"
