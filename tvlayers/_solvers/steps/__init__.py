"""The step sizes, and the rules that choose them."""
