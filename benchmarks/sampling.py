"""Effective draws a second, beside hopsy's coordinate hit-and-run on its rounded polytope.

Usage: python -m benchmarks.sampling [SBML FILE]

Our time is the whole warm call. hopsy's is that of sampling alone, at its best thinning.
"""

import gzip
import resource
import sys
import xml.etree.ElementTree as ET

import arviz
import hopsy
import jax
import numpy as np
import scipy.linalg
import scipy.sparse as sp

import cfpjax as cfp
from benchmarks.helpers.timing import header, once, row
from cfpjax._src.reading.model import Model
from cfpjax._src.sampling.frame import on_hull, rounded


def summary(draws):
    """The least effective size by ArviZ, and each mean with its standard error."""
    sizes = np.array([arviz.ess(each) for each in np.moveaxis(np.asarray(draws), -1, 0)], float)
    return sizes.min(), draws.mean((0, 1)), draws.std((0, 1)) / sizes**0.5


def polytopes():
    rng = np.random.default_rng(0)
    for size in (25, 100):
        A = rng.normal(size=(4 * size, size)) * 10 ** rng.uniform(-1, 1, size)
        yield f"{4 * size} random sides", A, rng.uniform(0.5, 2, len(A))
        flows = rng.normal(size=(size, 2 * size)) * (rng.random((size, 2 * size)) < 5 / size)
        basis, inside = scipy.linalg.null_space(flows), rng.uniform(0.1, 3, 2 * size)
        yield "a flow network", np.vstack([basis, -basis]), np.append(10 - inside, inside)


def by_hopsy(problem, start, thinning):
    """The seconds, and four chains of 1,000 draws."""
    proposal = hopsy.UniformCoordinateHitAndRunProposal
    chains = [hopsy.MarkovChain(problem, proposal, starting_point=start) for _ in range(4)]
    generators = [hopsy.RandomNumberGenerator(seed) for seed in range(4)]
    return once(lambda: hopsy.sample(chains, generators, 1000, thinning)[1])


def beside_hopsy():
    header(
        "Polytope",
        "Dimensions",
        "Draws a second",
        "hopsy's",
        "Ratio",
        "Its rounding, s",
        "Means apart, errors",
    )
    for name, A, b in polytopes():
        size = A.shape[1]

        def run(A=A, b=b):
            return cfp.sample(
                cfp.Linear(A, upper=b), np.zeros(A.shape[1]), key=jax.random.key(0)
            ).check()

        run()
        seconds, found = once(run)
        worth, mean, error = summary(np.asarray(found.x))
        rounding, problem = once(lambda A=A, b=b: hopsy.round(hopsy.Problem(A, b), simplify=False))
        start, rates = hopsy.compute_chebyshev_center(problem), []
        for thinning in (10 * size, 40 * size):
            spent, draws = by_hopsy(problem, start, thinning)
            theirs = summary(draws)
            rates.append(theirs[0] / spent)
        apart = np.abs(mean - theirs[1]) / np.hypot(error, theirs[2])
        ours = worth / seconds
        row(
            name,
            size,
            f"{ours:.0f}",
            f"{max(rates):.0f}",
            f"{ours / max(rates):.2f}",
            f"{rounding:.1f}",
            f"{apart.max():.1f}",
        )


def read_sbml(path):
    """The stoichiometric matrix, and the bounds of the fluxes."""
    with gzip.open(path) as file:
        root = ET.parse(file).getroot()
    numbers = {
        each.get("id"): float(each.get("value")) for each in root.iterfind(".//{*}parameter")
    }
    species = {each.get("id"): k for k, each in enumerate(root.iterfind(".//{*}species"))}
    reactions = root.findall(".//{*}reaction")
    S, bounds = sp.lil_array((len(species), len(reactions))), []
    for column, reaction in enumerate(reactions):
        named = {key.rpartition("}")[2]: value for key, value in reaction.attrib.items()}
        bounds.append([numbers[named[f"{side}FluxBound"]] for side in ("lower", "upper")])
        for group, sign in (("Reactants", -1), ("Products", 1)):
            for each in reaction.iterfind(f"{{*}}listOf{group}/{{*}}speciesReference"):
                S[species[each.get("species")], column] += sign * float(each.get("stoichiometry"))
    return S.tocsr(), *np.transpose(bounds)


def metabolic(path):
    S, low, high = read_sbml(path)
    zeros, rows = np.zeros(S.shape[0]), sp.vstack([S, sp.eye_array(len(low))], "csr")
    bounds = np.append(zeros, low), np.append(zeros, high)
    model = Model.linear(rows, *bounds, np.arange(rows.shape[0]))
    rounding, frame = once(lambda: rounded(on_hull(model, low)))
    constraints, before = [cfp.Linear(S, 0, 0), cfp.Box(low, high)], peak_mebibytes()
    seconds, found = once(lambda: cfp.sample(constraints, 0 * low, key=jax.random.key(0)))
    print(found.message)
    print(f"{len(frame.basis)} dimensions. The hull and its rounding take {rounding:.0f} s.")
    print(f"{found.steps:,} steps, of which {found.x.nbytes / 2**20:.0f} MiB of draws are kept.")
    print(f"The call raises the peak memory by {peak_mebibytes() - before:.0f} MiB.")

    # hopsy gets our rounded polytope, and ten sweeps between draws.
    size, varies = len(frame.basis), np.ptp(found.x, (0, 1)) > 1e-6
    problem = hopsy.Problem(frame.columns.T, frame.room)
    spent, draws = by_hopsy(problem, np.zeros(size), 10 * size)
    header("Sampler", "s", "Effective size", "Draws a second")
    for name, time, x in ("cfpjax", seconds, found.x), ("hopsy", spent, draws @ frame.basis):
        worth = summary(np.asarray(x)[..., varies])[0]
        row(name, f"{time:.0f}", f"{worth:.0f}", f"{worth / time:.2f}")


def peak_mebibytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    metabolic(sys.argv[1]) if sys.argv[1:] else beside_hopsy()
