"""The SOAP optimiser (Vyas et al., 2024): Adam in the eigenbasis of each layer's gradients.

A gradient through whole episodes costs far more than these small eigendecompositions, so
getting further with each one pays.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY, _REFRESH_STEPS, _LARGEST_UPDATE = 0.9, 0.98, 5, 2.0


class Soap(torch.optim.Optimizer):
    """A group's `share` scales its learning rate, which SB3 sets alike for actor and critic."""

    def __init__(self, params: Iterable[Tensor], lr: float) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    update = _update(self.state[weight], weight.grad.reshape(len(weight), -1))
                    weight.sub_(
                        update.reshape(weight.shape), alpha=group["lr"] * group.get("share", 1)
                    )


def _update(state: dict[str, Any], gradient: Tensor) -> Tensor:
    moments = {"mean": gradient, "rows": gradient @ gradient.T, "columns": gradient.T @ gradient}
    if not state:
        state |= {name: torch.zeros_like(value) for name, value in moments.items()}
        state |= {"count": 0, "square": torch.zeros_like(gradient)}
    count = state["count"] = state["count"] + 1
    for name, value in moments.items():
        state[name].lerp_(value, 1 - (_MOMENTUM if name == "mean" else _MEMORY))
    if count < 2 * _REFRESH_STEPS or count % _REFRESH_STEPS == 0:
        for side, name in (("left", "rows"), ("right", "columns")):
            state[side] = torch.linalg.eigh(state[name].double())[1].to(gradient).contiguous()
    left, right = state["left"], state["right"]
    state["square"].lerp_((left.T @ gradient @ right) ** 2, 1 - _MEMORY)
    mean = left.T @ state["mean"] @ right / (1 - _MOMENTUM**count)
    size = (state["square"] / (1 - _MEMORY**count)).sqrt() + 1e-8
    # Right after the basis turns, `square` describes the old one; the clamp bounds the harm.
    return left @ (mean / size).clamp(-_LARGEST_UPDATE, _LARGEST_UPDATE) @ right.T
