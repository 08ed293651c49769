"""Timing that stands up to a noisy machine, and Markdown tables."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import jax


def once(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - began, result


def fastest(runs: Mapping[Any, Callable[[], Any]], budget: float = 1.5) -> dict[Any, float]:
    """The least time of each warm run. They take turns, so that noise falls on all alike."""
    best, spent = dict.fromkeys(runs, float("inf")), dict.fromkeys(runs, 0.0)
    for _ in range(20):
        for name, run in runs.items():
            for _ in range(3):
                if spent[name] < budget:
                    seconds = once(run)[0]
                    best[name], spent[name] = min(best[name], seconds), spent[name] + seconds
    return best


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def ms(seconds: float) -> str:
    return f"{1e3 * seconds:.3g}" if seconds < 1 else f"{1e3 * seconds:,.0f}"
