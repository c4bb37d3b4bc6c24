"""Linear operators that run outside the kernels: users' own, and blurs."""
