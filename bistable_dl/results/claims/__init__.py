"""What may be claimed from predictions, by a test that fits the structure of the folds."""
