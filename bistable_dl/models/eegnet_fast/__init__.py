"""EEGNet with its channels mixed first, and its compiled kernels."""
