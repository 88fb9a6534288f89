"""A study as one HTML file. `page.py` puts it together."""
