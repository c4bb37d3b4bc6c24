"""Scripts that show the layers at work, and make the figures and pictures of the manual."""
