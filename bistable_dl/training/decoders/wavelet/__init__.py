"""The wavelet decoders of Sen et al. 2019."""
