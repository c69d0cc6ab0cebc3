"""What can be fitted: the settings behind each ``model=``."""
