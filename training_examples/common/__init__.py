"""What all tasks share: images, sampling, the optimiser, configs and the files of a run."""
