"""Linear operators on a grid: how they are written, applied and diagonalised."""
