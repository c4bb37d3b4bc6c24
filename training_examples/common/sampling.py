"""Random samples that depend only on the seed and their number.

A resumed run therefore sees the samples it would have seen, with any number of workers.
"""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from lightning import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

Sample = dict[str, Tensor]


@contextmanager
def seeded(*key: int | str) -> Iterator[None]:
    """Seed the global CPU generator for a while: torchvision's transforms take no other."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(zlib.crc32(repr(key).encode()))
        yield


class _Samples(Dataset[Sample]):
    def __init__(self, make: Callable[[int], Sample], count: int, key: int | str):
        self.make, self.count, self.key = make, count, key

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, number: int) -> Sample:
        with seeded(self.key, number):
            return self.make(number)


class _NextDraws(DistributedSampler[int]):
    """Counts on from the trainer's step: Lightning may skip an epoch's number on resuming."""

    def __init__(self, samples: _Samples, trainer: Trainer, batch_size: int):
        super().__init__(samples, trainer.world_size, trainer.global_rank)
        self.trainer = trainer
        self.per_step = batch_size * trainer.world_size * trainer.accumulate_grad_batches

    def __iter__(self) -> Iterator[int]:
        start = self.trainer.global_step * self.per_step
        return iter(range(start + self.rank, start + self.total_size, self.num_replicas))


class Drawn(LightningDataModule):
    """Training samples are drawn afresh: ``steps_per_epoch`` batches for each process."""

    seed: int
    batch_size: int
    steps_per_epoch: int
    workers = 0

    def draw(self, number: int) -> Sample:
        raise NotImplementedError

    def scored(self, split: str) -> DataLoader[Sample]:
        """The fixed samples of "val" or "test"."""
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader[Sample]:
        trainer, size = self.trainer, self.batch_size
        count = self.steps_per_epoch * size * (trainer.world_size if trainer else 1)
        samples = _Samples(self.draw, count, self.seed)
        sampler = _NextDraws(samples, trainer, size) if trainer else None
        return DataLoader(samples, size, sampler=sampler, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Sample]:
        return self.scored("val")

    def test_dataloader(self) -> DataLoader[Sample]:
        return self.scored("test")


def evaluation_loader(
    make: Callable[[int], Sample], count: int, split: str, batch_size: int = 1
) -> DataLoader[Sample]:
    """The same samples, with the same noise, in every run and every process."""
    samples = _Samples(make, count, split)
    # Sharing the samples out would repeat some to even the shares, and so bias the scores.
    whole: DistributedSampler[int] = DistributedSampler(samples, 1, 0, shuffle=False)
    return DataLoader(samples, batch_size, sampler=whole)
