"""The problems of maxima.py for fit_mixed: few and uneven groups, which give several maxima."""

import numpy as np
from maxima_data import Problem, between, ones, same, uneven_labels
from maxima_references import from_many_starts, likelihood, over_two_variances

from detkit_cy.mixed import fit_mixed


def mixed(y, X, terms):
    """X starts with an intercept. Each term is a pair: labels, and how many columns of X vary."""
    names = ["1", *(f"x{j}" for j in range(1, X.shape[1]))]
    data = {"y": y, **dict(zip(names[1:], X.T[1:], strict=True))}
    data |= {f"g{t}": labels for t, (labels, _) in enumerate(terms)}
    random = [f"({' + '.join(names[:k])} | g{t})" for t, (_, k) in enumerate(terms)]
    masks, sizes = [same(labels) for labels, _ in terms], [k for _, k in terms]
    lowers = [np.tril_indices(k) for k in sizes]
    cuts = np.cumsum([k * (k + 1) // 2 for k in sizes])

    def value(Z, covariances, noise):
        cov = noise * np.eye(len(y))
        for mask, Psi in zip(masks, covariances, strict=True):
            cov += mask * (Z[:, : len(Psi)] @ Psi @ Z[:, : len(Psi)].T)
        return likelihood(cov, X, y)

    def fit():
        result = fit_mixed("y ~ " + " + ".join(names + random), data)
        frames = (result.random_covariances[f"g{t}"] for t in range(len(terms)))
        return value(X, [frame.to_numpy() for frame in frames], result.noise_variance)

    def of_roots(theta, Z):
        *parts, noise = np.split(y.std() * theta, cuts)
        roots = [np.zeros((k, k)) for k in sizes]
        for root, lower, part in zip(roots, lowers, parts, strict=True):
            root[lower] = part
        return value(Z, [root @ root.T for root in roots], noise**2)

    def reference():
        if sizes == [1]:
            return over_two_variances(masks[0], X, y)
        Z = np.linalg.qr(X)[0] * np.sqrt(len(y))
        box = [(-1, 1)] * cuts[-1] + [(0.2, 1)]
        return from_many_starts(lambda theta: of_roots(theta, Z), box, None, optimizations=4)

    return Problem.of(y, fit, reference)


def one_way(rng):
    """A few large groups that agree, and single rows that may not."""
    sizes = [*rng.integers(20, 70, rng.integers(2, 5)), *rng.integers(1, 3, rng.integers(1, 5))]
    labels = np.repeat(np.arange(len(sizes)), sizes)
    deviations = np.where(np.array(sizes) < 3, between(rng, 1, 6), rng.choice([0, 0.2]))
    y = rng.normal(0, deviations)[labels] + rng.standard_normal(len(labels))
    return mixed(y, ones(y), [(labels, 1)])


def crossed(rng):
    factors, X, y = uneven_labels(rng)
    return mixed(y, X, [(labels, 1) for labels in factors])


def correlated(k):
    """Return a maker of problems with k effects, whose covariance often has a lower rank."""

    def make(rng):
        sizes = rng.integers(k + 1, rng.choice([6, 12]), rng.choice([4, 6, 10]))
        labels = np.repeat(np.arange(len(sizes)), sizes)
        x = rng.standard_normal((len(labels), k - 1)) * between(rng, 0.3, 3, k - 1)
        X = np.column_stack([ones(x), x + rng.choice([0, 0, 3])])
        root = rng.standard_normal((k, k)) * rng.choice([0, 0.1, 0.3, 1], k)
        effects = rng.standard_normal((len(sizes), k)) @ root.T
        y = (X * effects[labels]).sum(axis=1) + rng.standard_t(rng.choice([3, 30]), len(X))
        return mixed(y, X, [(labels, k)])

    return make


KINDS = {
    "large groups and single rows": one_way,
    "crossed factors": crossed,
    "two correlated effects": correlated(2),
    "three correlated effects": correlated(3),
}
