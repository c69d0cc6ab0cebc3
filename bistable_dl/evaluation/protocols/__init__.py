"""How trials are split into folds."""
