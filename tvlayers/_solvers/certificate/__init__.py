"""How close an iterate is to the minimiser."""
