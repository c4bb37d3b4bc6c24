"""Muon (Jordan et al., 2024) for convolutions."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9


class Muon(torch.optim.Optimizer):
    """Nesterov's momentum, with every singular value of each step set to about `lr`.

    `torch.optim.Muon` takes only matrices. Here a kernel counts as a matrix with a row for each
    output, and a bias as one row.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float):
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    self._update(parameter, group["lr"], group["weight_decay"])
        return loss

    def _update(self, parameter: Tensor, lr: float, weight_decay: float) -> None:
        if parameter.grad is None:
            return
        mean = self.state[parameter].setdefault("exp_avg", torch.zeros_like(parameter))
        mean.lerp_(parameter.grad, 1 - _MOMENTUM)
        ahead = torch.atleast_2d(parameter.grad.lerp(mean, _MOMENTUM)).flatten(1)
        rows, columns = ahead.shape
        step = _orthogonalised(ahead) if rows <= columns else _orthogonalised(ahead.T).T
        parameter.mul_(1 - lr * weight_decay)
        parameter.sub_(step.reshape(parameter.shape), alpha=lr * max(1, rows / columns) ** 0.5)


def _orthogonalised(wide: Tensor) -> Tensor:
    """Five Newton-Schulz steps, which leave the singular values between about 0.7 and 1.2."""
    x = wide / (wide.norm() + 1e-20)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x
