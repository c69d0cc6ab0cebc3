"""Nonlinear association between channels (Selskii et al.)."""
