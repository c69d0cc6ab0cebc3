"""``accelerate``: the same network, computed in a cheaper order."""
