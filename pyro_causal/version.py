"""The release, which stored studies and reports note."""

__version__ = "0.1.0"
