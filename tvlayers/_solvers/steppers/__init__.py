"""The two ways to run a method's graphs: fused into one routine, or around an operator."""
