"""The tables and figures of Sen et al. 2019."""
