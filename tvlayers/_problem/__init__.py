"""What is minimised: the terms of a regulariser, the functionals, and their units."""
