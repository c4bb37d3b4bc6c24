"""The papers' experiments, on images rebuilt from their descriptions."""
