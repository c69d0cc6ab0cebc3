"""Changes to training batches that leave a decoder less to overfit: the ``augment`` keys."""
