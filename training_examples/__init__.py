"""Training with tvlayers on Lightning: ``python -m training_examples fit --config FILE``."""

from training_examples import old_paths

old_paths.install()
