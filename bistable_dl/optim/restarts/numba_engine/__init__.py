"""Whole restarts in compiled code, for float32 on a CPU."""
