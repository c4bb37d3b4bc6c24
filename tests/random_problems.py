"""Draws problems at random, for the tests that compare two ways to solve them."""

import random

import torch

from tests.cases import MODELS, default_weights, rand


def draw(seed):
    """A model, its options and a call, all at random."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    model, dims = MODELS[seed % len(MODELS)], rng.choice([1, 2, 2, 3])
    shape = [rng.randint(2, {1: 20, 2: 7, 3: 4}[dims]) for _ in range(dims)]
    f = rand(rng.choice([1, 2]), *shape)
    options, call = {}, {}

    def sometimes(chance, into, name, make):
        if rng.random() < chance:
            into[name] = make()

    sometimes(0.3, options, "spacing", lambda: [rng.uniform(0.6, 1.8) for _ in shape])
    if model != "TVStokes":
        free = ["free"] if model in ("TV2", "TVTV2", "InfConv") else []
        options["boundary"] = rng.choice(["neumann", "periodic", *free])
        sometimes(0.3, options, "norm", lambda: "anisotropic")
        sometimes(0.3, options, "couple_channels", lambda: True)
        sometimes(0.25, options, "huber", lambda: rng.uniform(0.01, 0.2))
        kernel = rand(*(rng.randint(1, min(3, n)) for n in shape))
        sometimes(0.3, call, "kernel", lambda: kernel * rng.uniform(0.7, 1.3) / kernel.sum())
    if model == "TVHs":
        options |= {"s": rng.uniform(0, 2), "scale": rng.uniform(0.5, 1.5)}
        sometimes(0.4, options, "homogeneous", lambda: True)
    elif model != "TVStokes":
        sometimes(0.25, options, "fidelity", lambda: "l1")
        holes = rand(*f.shape) < rng.choice([0, 0.3])
        sometimes(0.35, call, "mask", lambda: (0.3 + rand(*f.shape)).masked_fill(holes, 0))
    for name, default in default_weights(model).items():
        size = default * rng.uniform(0.4, 2) * (6 if "fidelity" in options else 1)
        channels = 1 if "couple_channels" in options else len(f)
        call[name] = size * (0.5 + rand(channels, *shape)) if rng.random() < 0.4 else size
    return model, f, options, call, rng.random() < 0.4
