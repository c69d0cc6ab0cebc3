"""What Lightning trains: a network with its loss and its optimizer."""
