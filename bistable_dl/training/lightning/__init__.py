"""The one fit of a network, in Lightning."""
