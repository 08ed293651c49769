"""`python -m cfpjax`: Li and Gao's example, 10,000 starts, a hand-over, and a conflict."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cfpjax as cfp

_METHODS = {
    "Relaxed(omega=0.5)": cfp.Relaxed(omega=0.5),
    "Relaxed(omega=1)": cfp.Relaxed(omega=1),
    "LiGao(gamma=10, shrink=0.5, mu=0.9)": cfp.LiGao(gamma=10, shrink=0.5, mu=0.9),
    "LiGao(gamma=1, shrink=0.9, mu=0.95)": cfp.LiGao(gamma=1, shrink=0.9, mu=0.95),
    "Cyclic()": cfp.Cyclic(),
    "WorkingSet()": cfp.WorkingSet(),
    "Bundle()": cfp.Bundle(),
    "Auto(), the default": cfp.Auto(),
}


def _example(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4 = x
    return jnp.stack(
        [
            -2 * x1 - 4 * x2 - 5 * x3 - x4,
            3 * x1 - x2 + 7 * x3 - 2 * x4 + 1,
            -5 * x1 - 2 * x2 - x3 - 6 * x4 + 15,
            (x2 - 2) + (x1 - 1) ** 2,
            (x1 - 2) ** 4 - (x2 + 2),
        ]
    )


def _battery(budget: float) -> dict[str, Any]:
    """Trade an hourly flow over 30 days, so that the bill is at most `budget`."""
    prices = 1 + np.sin(np.arange(720) * np.pi / 12) / 2
    return {
        "power": cfp.Box(-1, 1),
        "charge": cfp.Linear(jnp.cumsum, 0, 4),
        "bill": lambda flow: prices @ flow + 0.05 * jnp.abs(flow).sum() - budget,
    }


def _warm(run: Callable[[], cfp.Solution]) -> tuple[cfp.Solution, float]:
    """The solution, and the milliseconds of a call that does not compile."""
    jax.block_until_ready(run())
    began = time.perf_counter()
    solution = jax.block_until_ready(run())
    return solution, 1e3 * (time.perf_counter() - began)


def _main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("The example of Li and Gao (2008), from (100, 100, 100, 100)\n")
    print(f"{'method':<37}{'status':<10}{'steps':>6}{'longest step':>14}{'max g':>11}{'ms':>7}")
    for name, method in _METHODS.items():
        run = partial(cfp.solve, _example, [100] * 4, method=method, max_steps=500, history=True)
        solution, milliseconds = _warm(run)
        print(
            f"{name:<37}{cfp.Status(int(solution.status)).name:<10}{solution.steps:>6}"
            f"{np.nanmax(solution.history.step_size):>14.3f}"  # type: ignore[union-attr]
            f"{solution.violation:>11.1e}{milliseconds:>7.2f}"
        )
    starts = np.random.default_rng(0).uniform(-100, 100, (10_000, 4))
    batch, milliseconds = _warm(partial(cfp.solve_batch, _example, starts))
    print(
        f"\n10,000 starts in [-100, 100]^4: {int(batch.success.sum()):,} feasible in "
        f"{milliseconds:.1f} ms, with {batch.steps.mean():.1f} steps on average."
    )
    battery = _battery(-99.75)
    print(f"\nA battery schedule over 720 hours\n\n{cfp.describe(battery, np.zeros(720))}")
    print(f"\nTo earn 99.75: {cfp.solve(battery, np.zeros(720)).message}")
    clash = {"budget": lambda x: x.sum() - 1, "floors": cfp.Box(lower=[0.5, 0.75, 0])}
    print(f"\nThree floors and a budget\n\n{cfp.solve(clash, np.zeros(3)).message}")


if __name__ == "__main__":
    _main()
