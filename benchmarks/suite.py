"""cfpjax with default settings beside its peers, on twelve problems.

Usage: python -m benchmarks.suite [--seed N] [--peers NAME ...] [--plot FILE] [PROBLEM ...]
"""

import argparse
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cfpjax as cfp
from benchmarks.helpers.peers import PEERS, TOL, Entry
from benchmarks.helpers.timing import fastest, header, ms, once, row
from benchmarks.models.problems import SUITE, Problem


class Outcome(NamedTuple):
    first: float
    warm: float
    """Infinite if the tolerance was not reached."""
    steps: int
    violation: float
    whole: float
    """The same as `warm`, but by our clock where the solver's own leaves out much."""


def ours(problem: Problem) -> Entry:
    def call() -> cfp.Solution:
        return cfp.solve(problem.constraints, problem.x0, problem.args)

    jax.clear_caches()  # So that no problem finds its program compiled by another.
    first, solution = once(call)
    return Entry(solution.x, int(solution.steps), first, call)


def compare(name: str, problem: Problem, peers: list[str]) -> dict[str, Outcome]:
    entries = [("cfpjax", ours(problem))]
    entries += [(peer, entry) for peer in peers for entry in PEERS[peer](name, problem)]
    violations = [
        float(problem.constraints(jnp.asarray(e.x), *problem.args).max()) for _, e in entries
    ]
    solved = {index: entries[index][1].warm for index, v in enumerate(violations) if v <= TOL}
    warm = solved | fastest({index: run for index, run in solved.items() if callable(run)})
    calls = {index: entries[index][1].whole for index in solved}
    whole = warm | fastest({index: call for index, call in calls.items() if call})
    outcomes: dict[str, list[Outcome]] = {}
    for index, (solver, entry) in enumerate(entries):
        own, outer = warm.get(index, np.inf), whole.get(index, np.inf)
        outcome = Outcome(entry.first, own, entry.steps, violations[index], outer)
        outcomes.setdefault(solver, []).append(outcome)
    return {
        solver: min(each, key=lambda o: (o.warm, o.violation))._replace(
            first=min(o.first for o in each)
        )
        for solver, each in outcomes.items()
    }


def draw(results: dict[str, dict[str, Outcome]], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(8, 5), layout="constrained")
    for solver, marker in zip(["cfpjax", *PEERS], "*osD^vP", strict=True):
        times = [1e3 * each[solver].warm if solver in each else np.nan for each in results.values()]
        ax.semilogx(times, list(results), marker, label=solver, ms=13 if marker == "*" else 6)
    ax.invert_yaxis()
    ax.set_xlabel("warm time to a violation of 1e-6, ms (no mark: not reached, or not applicable)")
    ax.grid(alpha=0.3)
    figure.legend(
        loc="outside upper center", ncols=7, frameon=False, columnspacing=0.6, handletextpad=0
    )
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(SUITE))
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    results = {}
    header("Problem", "Solver", "First call, ms", "Warm, ms", "Steps", "Violation")
    for name in options.problems:
        constraints, args, x0 = SUITE[name](options.seed)
        problem = Problem(constraints, *jax.tree.map(jnp.asarray, (args, x0)))
        results[name] = compare(name, problem, options.peers)
        for solver, (first, warm, steps, violation, _) in results[name].items():
            row(
                name,
                solver,
                ms(first),
                ms(warm) if warm < np.inf else "failed",
                steps,
                f"{violation:.1e}",
            )

    header("Problem", "cfpjax, ms", "Best peer", "Its ms", "Speed-up", "First call / L-BFGS's")
    ratios = []
    for name, outcomes in results.items():
        mine, rival = outcomes["cfpjax"], outcomes.get("optax L-BFGS")
        best = min(set(outcomes) - {"cfpjax"}, key=lambda solver: outcomes[solver].warm)
        ratios.append(outcomes[best].warm / mine.warm)
        by_call = min(each.whole for each in outcomes.values() if each is not mine) / mine.warm
        speed = f"{ratios[-1]:.2f}" + f" ({by_call:.2f} by whole calls)" * (by_call != ratios[-1])
        first = f"{mine.first / rival.first:.2f}" if rival else ""
        row(name, ms(mine.warm), best, ms(outcomes[best].warm), speed, first)
    mean = statistics.geometric_mean(ratios) if min(ratios) > 0 else 0
    print(f"\nGeometric mean speed-up {mean:.2f}, least {min(ratios):.2f}")
    if options.plot:
        draw(results, options.plot)


if __name__ == "__main__":
    main()
