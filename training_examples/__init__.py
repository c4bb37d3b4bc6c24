"""Training with tvlayers on Lightning: ``python -m training_examples fit --config FILE``."""
