"""The unrolled and the implicit gradient, each written once over a stepper."""
