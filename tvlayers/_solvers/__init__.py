"""How a problem is minimised: the algorithms, their steps and stops, and the program of a solve."""
