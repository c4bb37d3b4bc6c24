"""The models. Each file holds a formula, its docstring and its default weights."""
