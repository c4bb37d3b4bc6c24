"""Solves as differentiable torch operations: unrolled or implicit, around any solver."""
