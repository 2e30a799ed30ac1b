"""`fit_group` on learners, simulated and real, against hierarchical NUTS; and a thousand reduced models."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import two_step
from common import DATA, seconds, show
from hard_models import LEARNERS, LEARNERS_MEAN, bandit_study, fit_learners, learner, learners_by_nuts
from helpers import flat, regression

import sparsevl_jax as svl

jax.config.update("jax_enable_x64", True)
SUBJECTS, TRIALS, STUDIES = 40, 100, 200
METHODS = {"EP": svl.EP(), "Laplace": svl.Laplace()}
FITS = {name: jax.jit(partial(fit_learners, method=method)) for name, method in METHODS.items()}


def time_of(function, *arguments):
    jax.block_until_ready(function(*arguments))
    return seconds(lambda: jax.block_until_ready(function(*arguments)), 3)


def against_nuts():
    nuts = jax.jit(partial(learners_by_nuts, draws=1000)).lower(
        jax.random.key(0), *bandit_study(SUBJECTS, TRIALS, 0)[:2]
    )
    nuts, rows = nuts.compile(), []
    for seed in range(3):
        data, chains = bandit_study(SUBJECTS, TRIALS, seed)[:2], []
        took = seconds(lambda: chains.append(np.array(nuts(jax.random.key(len(chains)), *data))), 2)  # noqa: B023
        means, spreads = np.concatenate(chains, axis=1)
        for name, fit in FITS.items():
            group, own = fit(*data), time_of(fit, *data)
            rows.append(
                {
                    "study": seed,
                    "method": name,
                    "means' error, SDs": np.max(abs(flat(group.mean) - means.mean(axis=0)) / means.std(axis=0)),
                    "SDs' error": np.max(abs(flat(group.mean_sd) / means.std(axis=0) - 1)),
                    "spreads' error, SDs": np.max(abs(flat(group.between_sd) - spreads.mean(0)) / spreads.std(0)),
                    "seconds": own,
                    "NUTS / this": took / own,
                }
            )
    show(rows)


def over_studies():
    @jax.jit
    @jax.vmap
    def separately(choices, rewards):
        return svl.fit(learner, choices, LEARNERS, args=(choices, rewards), likelihood=svl.Bernoulli()).native_mean

    studies, rows = [bandit_study(SUBJECTS, TRIALS, 100 + seed) for seed in range(STUDIES)], []
    alone = np.mean([(separately(*data) - truth) ** 2 for *data, truth in studies[:20]])
    for name, fit in FITS.items():
        groups = [fit(*data) for *data, _ in studies]
        errors = [(group.subjects.native_mean - study[2]) ** 2 for group, study in zip(groups, studies, strict=True)]
        covered = np.mean([abs(flat(group.mean) - LEARNERS_MEAN) < 1.96 * flat(group.mean_sd) for group in groups], 0)
        larger = time_of(fit, *bandit_study(10 * SUBJECTS, TRIALS, 0)[:2])
        rows.append(
            {
                "method": name,
                "converged": np.mean([group.converged for group in groups]),
                "coverage, rate": covered[0],
                "coverage, sharpness": covered[1],
                "subjects' RMSE over separate fits'": np.sqrt(np.mean(errors[:20]) / alone),
                "time, ten times the subjects": larger / np.mean([time_of(fit, *data) for *data, _ in studies[:5]]),
            }
        )
    show(rows)


def real_choices():
    """Each fit of the two-step task compiles anew, in JAX's default precision."""
    table, reference = two_step.read(DATA.parent)
    copies = pd.concat([table.assign(subject=table["subject"] + 40 * k) for k in range(4)], ignore_index=True)
    cases = {
        f"{name}, {covariates}": partial(two_step.fit, table, method=method, covariates=covariates)
        for name, method in METHODS.items()
        for covariates in (None, "age")
    }
    rows = []
    for name, fit in (cases | {"EP, four times the subjects": partial(two_step.fit, copies)}).items():
        jax.clear_caches()
        groups = []
        with jax.enable_x64(False):
            first, again = (seconds(lambda: groups.append(fit())) for _ in range(2))  # noqa: B023
        group = groups[0]
        found = {"fit": name, "converged": group.converged, "first call, s": first, "later call, s": again}
        rows.append(found | two_step.errors(group, reference))
    show(rows)


def reduced_models():
    rows = []
    for n, p in ((100, 10), (200, 50), (64, 128)):
        X, y, _ = regression(n, p)
        full = svl.fit(svl.Linear(X), y, svl.GaussianPrior(p), likelihood=svl.GaussianNoise(0.3))
        energies = jax.jit(
            jax.vmap(lambda full, on: svl.reduce(full, svl.GaussianPrior(len(on), scale=on)).free_energy, (None, 0))
        )
        masks = np.random.default_rng(0).integers(2, size=(1000, p)) * 1.0
        rows.append({"n": n, "p": p, "seconds for 1,000 reduced models": time_of(energies, full, masks)})
    show(rows)


if __name__ == "__main__":
    real_choices()
    against_nuts()
    over_studies()
    reduced_models()
