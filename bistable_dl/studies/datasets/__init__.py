"""The studies that have a ``data=`` preset."""
