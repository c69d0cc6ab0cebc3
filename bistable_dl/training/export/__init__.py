"""Saved decoders."""
