"""Small services that every other package may use, and that know nothing of the models."""
