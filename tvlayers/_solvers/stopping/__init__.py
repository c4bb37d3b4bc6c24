"""How far an iterate is from the minimiser: a proven bound, and an estimate where there is none."""
