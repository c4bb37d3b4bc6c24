"""The algorithms. Each is one function that writes down one iteration."""
