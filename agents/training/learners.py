"""Our own algorithms. Each keeps its network in an SB3 `model`.

As in `reinforcement.py`, `load` opens the checkpoint, or is None for a new `network`. `advance`
learns for about a second, at some share of the budget, and returns values to log.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO

from agents.loading import network_of
from agents.network.planner.net import PlannerNet
from agents.network.rollout import episode_costs
from agents.policy import ChargerPolicy
from agents.training.examples import Examples, draw_examples
from agents.training.recipe import Recipe
from agents.training.sets import TrainingSet, VariedSites
from agents.training.soap import Soap
from agents.training.streams import EXAMPLES, PLAY, SAMPLING, stream
from agents.training.validation import begin
from agents.vec_env import V2GVecEnv


def decay(progress: float) -> float:
    """Constant for the first 30% of the budget, then linearly down to 2%."""
    return 0.02 + 0.98 * min(1.0, (1 - progress) / 0.7)


def fit_forecaster(net: PlannerNet, optimiser: Any, examples: Examples, rate: float) -> float:
    """One step of the forecaster, and of a survival model if there is one. Returns its loss."""
    optimiser.zero_grad()
    if not len(examples.features):
        return 0.0
    loss = examples.loss(net)
    loss.backward()
    if torch.nn.utils.clip_grad_norm_(net.parameters(), 1.0).isfinite():
        optimiser.param_groups[0]["lr"] = rate
        optimiser.step()
    return loss.item()


def adapt_forecaster(
    model: Any, optimiser: Any, site: TrainingSet, seed: Any, share: float
) -> None:
    """Nudge a planner's forecaster towards one site, with fresh episodes."""
    net = network_of(model)
    if isinstance(net, PlannerNet):
        examples = draw_examples(site.batch(seed, 64), seed, each=24)
        for part in range(3):
            fit_forecaster(net, optimiser, examples.pick(np.s_[part::3]), 0.001 * share)


class _InPPO:
    """The network sits in a PPO model, which `PPO.load` opens; its critic stays untrained."""

    WARM_UP_UPDATES = 10

    def __init__(
        self, recipe: Recipe, sets: Sequence[TrainingSet], network: str, load: Any
    ) -> None:
        self.recipe, self.sets, self.model = recipe, sets, load and load()
        if load is None:
            env = V2GVecEnv(1, **sets[0].keywords)
            settings = {"optimizer_class": Soap, "network": network}
            self.model = PPO(
                ChargerPolicy, env, policy_kwargs=settings, seed=recipe.seed, device="cpu"
            )
            self.model.updates, self.model.recent_norms = 0, []  # SB3 saves a model's attributes

    def next_update(self, progress: float) -> tuple[TrainingSet, int, float]:
        """Its training set, its number, and its share of the learning rate."""
        number = self.model.updates
        self.model.updates += 1
        share = min(1.0, self.model.updates / self.WARM_UP_UPDATES) * decay(progress)
        return self.sets[number % len(self.sets)], number, share


class Backprop(_InPPO):
    """Gradient descent on J itself, through whole episodes of the torch step."""

    def advance(self, progress: float) -> dict[str, float]:
        model, net, optimiser = self.model, self.model.policy.net, self.model.policy.optimizer
        site, number, share = self.next_update(progress)
        most_episodes, rate = (24, 0.003) if isinstance(net, PlannerNet) else (48, 0.012)
        if not self.recipe.varied:  # so few episodes would only make it forget the other sites
            adapt_forecaster(
                model, optimiser, site, stream(EXAMPLES, self.recipe.seed, number), share
            )
        seed = stream(PLAY, self.recipe.seed, number)
        batch = site.batch(seed, most_episodes)
        observation = begin(batch, seed)
        costs = episode_costs(batch, observation, lambda f: net(f).power_kw, prepare=net.prepare)
        model.num_timesteps += batch.envs * batch.slots
        savings = torch.tensor(site.savings(batch, seed, costs.detach().numpy()))
        optimiser.zero_grad()
        (costs / savings).mean().backward()
        # A rare shortfall gives a gradient many times the usual one.
        most = 2 * np.median(model.recent_norms) if model.recent_norms else 1.0
        norm = float(torch.nn.utils.clip_grad_norm_(net.parameters(), most))
        rate *= share
        if 0 < norm < np.inf:
            model.recent_norms = [*model.recent_norms[-19:], norm]
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
        return {"train/learning_rate": rate, "train/gradient_norm": norm}


class Forecasting(_InPPO):
    """Supervised learning of a planner's forecasts alone, for which nothing is planned."""

    LEARNING_RATE, KEPT_DRAWS, DRAWS_A_STEP, ROWS_A_DRAW = 0.005, 2000, 48, 24

    def __init__(
        self, recipe: Recipe, sets: Sequence[TrainingSet], network: str, load: Any
    ) -> None:
        super().__init__(recipe, sets, network, load)
        self.draws: list[Examples] = []  # like a replay buffer, this is not saved

    def advance(self, progress: float) -> dict[str, float]:
        site, number, share = self.next_update(progress)
        seed, policy = stream(EXAMPLES, self.recipe.seed, number), self.model.policy
        weeks = {"most_slots": 672} if isinstance(site, VariedSites) else {}
        batch = site.batch(seed, 64, **weeks)
        self.model.num_timesteps += batch.envs * batch.slots
        fresh = draw_examples(batch, seed, each=32)
        if len(fresh.features):
            self.draws = [*self.draws[1 - self.KEPT_DRAWS :], fresh]
        rng, loss = np.random.default_rng(stream(SAMPLING, self.recipe.seed, number)), 0.0
        for _ in range(2 if self.draws else 0):
            chosen = (self.draws[k] for k in rng.integers(len(self.draws), size=self.DRAWS_A_STEP))
            rows = [
                draw.pick(rng.integers(len(draw.features), size=self.ROWS_A_DRAW))
                for draw in chosen
            ]
            loss = fit_forecaster(
                policy.net, policy.optimizer, Examples.join(rows), self.LEARNING_RATE * share
            )
        return {"train/learning_rate": self.LEARNING_RATE * share, "train/forecast_loss": loss}
