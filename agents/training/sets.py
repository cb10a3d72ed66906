"""What a run trains on: one site at one size, or a new kind of site for every update."""

from collections.abc import Callable
from typing import Any

import numpy as np

from agents.training.family import Family
from agents.training.recipe import VARIED, Recipe
from agents.training.streams import SETTINGS, VALIDATION, beside, stream
from agents.training.validation import Act, Validation, by_rule, envs_for, play
from baselines.rules import steady_rate, uncontrolled
from v2g_gym import Layout
from v2g_gym.engine.batch import Batch
from v2g_gym.engine.keywords import open_source
from v2g_gym.sites import load_site
from v2g_gym.sites.source import Source

Seed = tuple[int, ...]
_BUILT_IN = (*3 * ("residential", "workplace"), "home", "public", "depot", "realistic")


def open_sources(recipe: Recipe) -> dict[str, Source | None]:
    """By name, in the order of training. Varied sites have no one source."""
    sources: dict[str, Source | None] = {}
    origins: Any = {"scenarios": recipe.scenarios} if recipe.scenarios is not None else None
    sites = {name: load_site(name) for name in recipe.sites if name not in VARIED and not origins}
    for size in recipe.chargers or (None,):
        for name in recipe.sites:
            if name in VARIED:
                sources[name] = None
                continue
            keywords: Any = {"chargers": size, "problem": recipe.problem, **recipe.env_keywords}
            label = "the scenarios" if origins else name
            label += f" with {size} chargers" if size else ""
            sources[label] = open_source(**origins or {"site": sites[name]}, **keywords)
    return sources


class OneSite:
    def __init__(self, recipe: Recipe, source: Source, validation_seed: Seed, most: int) -> None:
        self.keywords, self.shape = {"source": source, **recipe.env_keywords}, source.shape
        self.view: dict[str, Any] = {"levels": recipe.levels, "hedge": recipe.hedge}
        self.view |= {"version": recipe.version, "base": recipe.base}
        view = recipe.view and self.view | {"control": recipe.view.replace("car", "charger")}
        self.validation = Validation(validation_seed, most, view or None, **self.keywords)

    def batch(self, seed: Seed, most: int) -> Batch:
        return Batch(envs_for(most, self.shape), threads=1, **self.keywords)

    def savings(self, batch: Batch, seed: Seed, costs: np.ndarray) -> Any:
        """What there was to gain in each of the episodes of `seed`, which came to `costs`."""
        return self.validation.saving

    def gap(self, policy: Callable[[Layout], Act]) -> float:
        excess = self.validation.excess(policy(self.validation.batch.layout))
        return float(excess.mean() / self.validation.saving)


class VariedSites:
    """Sites of the random `Family`, and built-in ones at other sizes, limits and slot lengths."""

    BUILT_IN_SHARE, SITES_A_BATCH, VALIDATIONS, EPISODES = 0.4, 16, 8, 12

    def __init__(self, recipe: Recipe, name: str) -> None:
        self.problem, self.unreliable = recipe.problem, VARIED[name]
        seeds = (stream(VALIDATION, 0, number) for number in range(self.VALIDATIONS))
        self.validations = [
            Validation(seed, self.EPISODES, source=self._source(seed, self.EPISODES, 100))
            for seed in seeds
        ]
        self.keywords = {"source": open_source(problem=self.problem)}  # gives a model its spaces

    def batch(self, seed: Seed, most: int, most_slots: int = 100) -> Batch:
        source = self._source(seed, min(most, self.SITES_A_BATCH), most_slots)
        envs = source.choices or envs_for(2 * most, source.shape)
        return Batch(min(envs, most), source=source, threads=1)

    def _source(self, seed: Seed, episodes: int, most_slots: int) -> Source:
        rng = np.random.default_rng(beside(seed, SETTINGS))
        if rng.random() > self.BUILT_IN_SHARE:
            family = Family.draw(rng, self.problem, most_slots, 1.0 if self.unreliable else 0.1)
            return open_source(scenarios=[family(rng) for _ in range(episodes)])
        name = rng.choice(_BUILT_IN)
        site, minutes = load_site(name), int(rng.choice([15, 15, 15, 5, 30, 60]))
        slots = min(int(rng.choice([1, 1, 2, 7])) * 24 * 60 // minutes, most_slots)
        keywords: dict[str, Any] = {"slots": slots, "slot_minutes": minutes}
        if name != "home":
            site = site.resized(int(rng.choice([25, 25, 10, 17, 52, 100, 250])))
        if isinstance(site.max_power_kw, float) and rng.random() < 0.25:
            limit_kw = site.max_power_kw * rng.uniform(0.35, 2)
            keywords |= {"max_power_kw": limit_kw, "min_power_kw": -limit_kw}
        if rng.random() < 0.15:
            keywords["pv_kwp"] = site.chargers * rng.uniform(0.5, 5)
        if self.problem == "bill" and rng.random() < 0.4:
            keywords["demand_charge"] = rng.uniform(0.05, 1)
        if self.unreliable and name != "realistic":
            keywords["stated_departure"] = rng.uniform(0.5, 2.5)
        return open_source(site=site, problem=self.problem, **keywords)

    def savings(self, batch: Batch, seed: Seed, costs: np.ndarray) -> Any:
        """Without an optimum: the distance to two rules. A bad episode so weighs less, too."""
        rules = (
            play(batch, seed, by_rule(rule, batch.layout)) for rule in (uncontrolled, steady_rate)
        )
        savings = np.mean([np.abs(cost - costs) for cost in rules], axis=0)
        return (savings.mean() if batch.source.split else savings + 0.05 * savings.mean()) + 1e-9

    def gap(self, policy: Callable[[Layout], Act]) -> float:
        """The mean over episodes, with each gap cut off so that no one site decides."""
        gaps = [
            one.excess(policy(one.batch.layout)) / np.maximum(one.savings, 0.05 * one.saving)
            for one in self.validations
        ]
        return float(np.concatenate(gaps).clip(max=3 if self.unreliable else 1).mean())


TrainingSet = OneSite | VariedSites
