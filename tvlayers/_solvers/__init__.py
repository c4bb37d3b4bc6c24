"""The iterations, each written once as a step, and the loop that runs and judges them."""
