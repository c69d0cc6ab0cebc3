"""Digests, atomic files and the array cache, shared by every package."""
