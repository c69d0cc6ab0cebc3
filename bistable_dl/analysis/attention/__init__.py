"""Alertness from rhythms (Maksimenko et al. 2017)."""
