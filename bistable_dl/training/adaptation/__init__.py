"""What carries a network to a new subject or study: adaptation, starting weights, ensembles."""
