"""EEGNet with its channels mixed first."""
