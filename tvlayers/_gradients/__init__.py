"""The unrolled and the implicit gradient, each as a program that follows from the solve's."""
