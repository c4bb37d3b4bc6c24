"""What is minimised: expressions, difference operators, norms and data terms."""
