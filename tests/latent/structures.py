"""Gaussian latent structures, each written twice: as a user writes it, and as dense matrices.

Every model has a scale ``sigma``. ``build`` declares the latent variables and returns the mean of
the observations. ``dense(sigma)`` gives each latent variable's prior mean, covariance and loadings.
"""

from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import linalg, sparse, stats

from tests.maps import random_map

N = 12
W = random_map(N, seed=4).toarray()
D, EYE = np.diag(W.sum(axis=1)), np.eye(N)
X = np.random.default_rng(0).normal(size=N)  # varies between neighbours
TIMES = np.arange(N) + np.random.default_rng(1).uniform(0, 0.4, N)
GROUP, SEASON = np.repeat(np.arange(N), 3), np.tile(np.arange(3), N)
Z, SLOPES = EYE[GROUP], np.random.default_rng(2).normal(size=3 * N)
ICAR = np.linalg.inv(D - W + (0.001 * N) ** -2)
CAR = np.linalg.inv(D - 0.8 * W)
WALK = np.tril(np.ones((N, N)))
ONES = np.ones((N, 1))
inv = np.linalg.inv


@dataclass
class Structure:
    build: object
    dense: object
    moved: tuple = ()  # the variables that the conditional should integrate, if not all
    shapes: dict = field(default_factory=dict)


def kernel(scale):
    """The Matern 3/2 kernel, with the jitter that PyMC adds."""
    r = np.sqrt(3) * np.abs(TIMES[:, None] - TIMES) / scale
    return (1 + r) * np.exp(-r) + 1e-6 * EYE


def autoregression(sigma):
    """The loadings of h_t = rho h_(t-1) + e_t on its innovations, with rho = sigma / 2."""
    return inv(EYE - sigma / 2 * np.eye(N, k=-1))


def gp(sigma, **options):
    process = pm.gp.Latent(cov_func=pm.gp.cov.Matern32(1, ls=sigma))
    return process.prior("f", X=TIMES[:, None], **options)


def potential(sigma):
    u, (i, j) = pm.Flat("u", shape=N), np.nonzero(np.triu(W))
    square = ((u[i] - u[j]) ** 2).sum() + 0.3 * (u**2).sum()
    pm.Potential("field", -0.5 * square / sigma**2 - N * pt.log(sigma))
    return u


def scaled_icar(sigma):
    pm.Potential("constant", (1 - N) * pt.log(sigma))  # pm.ICAR's density lacks it
    return pm.Normal("a", 0, 3) + pm.ICAR("u", W=W, sigma=sigma)


def bym2(sigma):
    u, v = pm.ICAR("u", W=W), pm.Normal("v", shape=N)
    rho = sigma / 2
    return pm.Normal("a") + pm.Normal("b") * X + sigma * (pt.sqrt(rho) * u + pt.sqrt(1 - rho) * v)


def scanned(sigma):
    e = pm.Normal("e", shape=N)
    return pytensor.scan(
        lambda step, last, rho: rho * last + step,
        sequences=[e],
        outputs_info=[pt.zeros(())],
        non_sequences=[sigma / 2],
        return_updates=False,
    )


def slopes(sigma):
    effects = pm.MvNormal("u", cov=sigma**2 * np.array([[1, 0.4], [0.4, 0.5]]), shape=(N, 2))
    return effects[GROUP, 0] + effects[GROUP, 1] * SLOPES


START = {"init_dist": pm.Normal.dist(0, 1), "shape": N}

STRUCTURES = {
    "centred": Structure(
        lambda s: pm.Normal("u", X, s, shape=N), lambda s: {"u": (X, s**2 * EYE, EYE)}
    ),
    "non-centred": Structure(
        lambda s: pm.Normal("b") * X + s * pm.Normal("u", shape=N),
        lambda s: {"u": (0, EYE, s * EYE), "b": (0, np.eye(1), X[:, None])},
        moved=("u",),
    ),
    "CAR": Structure(
        lambda s: pm.CAR("u", mu=X, W=W, alpha=0.8, tau=1 / s**2),
        lambda s: {"u": (X, s**2 * CAR, EYE)},
    ),
    "sparse CAR": Structure(
        lambda s: pm.CAR("u", mu=X, W=sparse.csr_matrix(W), alpha=s / 2, tau=2.0),
        lambda s: {"u": (X, inv(2 * (D - s / 2 * W)), EYE)},
    ),
    "ICAR and intercept": Structure(
        scaled_icar,
        lambda s: {
            "u": (0, inv((D - W) / s**2 + (0.001 * N) ** -2), EYE),
            "a": (0, 9 * np.eye(1), ONES),
        },
    ),
    "BYM": Structure(
        lambda s: s * pm.ICAR("u", W=W) + pm.Normal("v", X, 0.5 / s, shape=N),
        lambda s: {"u": (0, ICAR, s * EYE), "v": (X, 0.25 / s**2 * EYE, EYE)},
    ),
    "BYM2": Structure(
        bym2,
        lambda s: {
            "u": (0, ICAR, s * np.sqrt(s / 2) * EYE),
            "v": (0, EYE, s * np.sqrt(1 - s / 2) * EYE),
            "a": (0, np.eye(1), ONES),
            "b": (0, np.eye(1), X[:, None]),
        },
        moved=("u", "v"),
    ),
    "MvNormal": Structure(
        lambda s: pm.MvNormal("u", X, cov=s**2 * CAR + 0.1 * EYE),
        lambda s: {"u": (X, s**2 * CAR + 0.1 * EYE, EYE)},
    ),
    "GP": Structure(lambda s: gp(s, reparameterize=False), lambda s: {"f": (0, kernel(s), EYE)}),
    "Cholesky GP": Structure(gp, lambda s: {"f_rotated_": (0, EYE, np.linalg.cholesky(kernel(s)))}),
    "random walk": Structure(
        lambda s: pm.GaussianRandomWalk("u", sigma=s, **START),
        lambda s: {"u": (0, WALK @ np.diag([1] + [s**2] * (N - 1)) @ WALK.T, EYE)},
    ),
    "summed walk": Structure(
        lambda s: (s * pm.Normal("e", shape=N)).cumsum(), lambda s: {"e": (0, EYE, s * WALK)}
    ),
    "AR": Structure(
        lambda s: pm.AR("u", rho=pt.stack([s / 2]), sigma=1.0, **START),
        lambda s: {"u": (0, autoregression(s) @ autoregression(s).T, EYE)},
    ),
    "scanned AR": Structure(scanned, lambda s: {"e": (0, EYE, autoregression(s))}),
    "zero sum": Structure(
        lambda s: pm.Normal("a") + pm.ZeroSumNormal("u", sigma=s, shape=N),
        lambda s: {"u": (0, s**2 * (EYE - 1 / N), EYE), "a": (0, np.eye(1), ONES)},
    ),
    "potential": Structure(potential, lambda s: {"u": (0, s**2 * inv(D - W + 0.3 * EYE), EYE)}),
}

# Several observations share each latent value.
SHARED = {
    "indexed": Structure(
        lambda s: (s * pm.Normal("u", shape=N))[GROUP], lambda s: {"u": (0, EYE, s * Z)}
    ),
    "indexed BYM, crossed": Structure(
        lambda s: (
            pm.ICAR("u", W=W)[GROUP] * s
            + pm.Normal("v", shape=N)[GROUP]
            + pm.Normal("w", shape=3)[SEASON]
        ),
        lambda s: {"u": (0, ICAR, s * Z), "v": (0, EYE, Z), "w": (0, np.eye(3), np.eye(3)[SEASON])},
    ),
    "nested": Structure(
        lambda s: pm.Normal("u", shape=N)[GROUP] + pm.Normal("v", 0, s, shape=3 * N),
        lambda s: {"u": (0, EYE, Z), "v": (0, s**2 * np.eye(3 * N), np.eye(3 * N))},
    ),
    "intercepts and slopes": Structure(
        slopes,
        lambda s: {
            "u": (
                0,
                s**2 * np.kron(EYE, [[1, 0.4], [0.4, 0.5]]),
                np.kron(Z, [1, 0]) + SLOPES[:, None] * np.kron(Z, [0, 1]),
            )
        },
        shapes={"u": (N, 2)},
    ),
}


def stacked(parts):
    """Give the prior mean, covariance and loadings of all latent variables end to end."""
    means, covariances, loadings = zip(*parts.values(), strict=True)
    mean = np.concatenate(
        [np.broadcast_to(m, len(c)) for m, c in zip(means, covariances, strict=True)]
    )
    return mean, linalg.block_diag(*covariances), np.hstack(loadings)


class Exact:
    """A structure under normal noise, with sigma on a grid, where everything has a closed form."""

    GRID, NOISE = np.linspace(0.505, 1.495, 100), 0.6

    def __init__(self, structure, grid=GRID, draws=1000):
        self.structure, self.grid = structure, grid
        rng = np.random.default_rng(7)
        self.priors = [stacked(structure.dense(sigma)) for sigma in grid]
        self.marginals = [
            (b @ m, b @ c @ b.T + self.NOISE**2 * np.eye(len(b))) for m, c, b in self.priors
        ]
        self.y = rng.multivariate_normal(*self.marginals[len(grid) // 2], method="cholesky")
        with pm.Model() as self.model:
            mean = structure.build(pm.Uniform("sigma", 0.5, 1.5))
            pm.Normal("y", mean, self.NOISE, observed=self.y)
        self.picks = rng.choice(len(grid), draws, p=self.weights(np.ones(len(self.y), bool)))
        self.x = np.empty((draws, len(self.priors[0][0])))
        for k, ((m, c, b), (centre, total)) in enumerate(
            zip(self.priors, self.marginals, strict=True)
        ):
            gain = np.linalg.solve(total, b @ c).T
            covariance = c - gain @ b @ c
            values, vectors = np.linalg.eigh(covariance)
            root = vectors * np.sqrt(np.where(values > 1e-13, values, 0))
            noise = rng.normal(size=((self.picks == k).sum(), len(m)))
            self.x[self.picks == k] = m + gain @ (self.y - centre) + noise @ root.T
        self.draws, start = {"sigma": grid[self.picks]}, 0
        for name, (_, covariance, _) in structure.dense(1.0).items():
            size = len(covariance)
            shape = structure.shapes.get(name, (size,) if size > 1 else ())
            self.draws[name] = self.x[:, start : start + size].reshape(draws, *shape)
            start += size

    def weights(self, kept):
        logs = []
        for centre, total in self.marginals:
            r, c = (self.y - centre)[kept], total[np.ix_(kept, kept)]
            logs.append(-0.5 * (r @ np.linalg.solve(c, r) + np.linalg.slogdet(c)[1]))
        weights = np.exp(logs - np.max(logs))
        return weights / weights.sum()

    def pvalue(self, out):
        """The exact upper tail of the sum of the observations ``out``, given the others."""
        tails = []
        for centre, total in self.marginals:
            gain = np.linalg.solve(total[np.ix_(~out, ~out)], total[np.ix_(~out, out)]).T
            mean = (centre[out] + gain @ (self.y - centre)[~out]).sum()
            variance = (total[np.ix_(out, out)] - gain @ total[np.ix_(~out, out)]).sum()
            tails.append(stats.norm.sf(self.y[out].sum(), mean, np.sqrt(variance)))
        return self.weights(~out) @ tails
