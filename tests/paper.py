"""The paper's equations with dense matrices, in plain NumPy. Nothing here comes from rcpca."""

import numpy as np


def preprocess(blocks, scale=False):
    centred = [np.asarray(x, float) - np.asarray(x, float).mean(axis=0) for x in blocks]
    return [x / x.std(axis=0) for x in centred] if scale else centred


def metric(x, tau):
    return tau * np.eye(x.shape[1]) + (1 - tau) * x.T @ x / len(x)


def smoother(x, tau):
    """X M^-1 X', with the Moore-Penrose inverse where M is singular."""
    return x @ np.linalg.pinv(metric(x, tau), rcond=1e-12, hermitian=True) @ x.T


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def q_matrices(blocks, taus, tau_super):
    """The Q_b of Section 2.2 over n, so that |Q_b v| is a covariance, and P of the superblock."""
    superblock = np.hstack(blocks)
    whiten = [
        x @ root(np.linalg.pinv(metric(x, tau), rcond=1e-12, hermitian=True))
        for x, tau in zip([*blocks, superblock], [*taus, tau_super], strict=True)
    ]
    return [p.T @ whiten[-1] / len(superblock) for p in whiten[:-1]], whiten[-1]


def psi(qs, v, m):
    """The criterion of (6), for a vector or for each column of a matrix."""
    return sum(np.linalg.norm(q @ v, axis=0) ** m for q in qs)


def start(qs):
    """Comment 1."""
    return np.linalg.eigh(sum(q.T @ q for q in qs))[1][:, -1]


def step(qs, v, m):
    """Equation (12), for a vector or for each column of a matrix."""
    gradient = sum(np.linalg.norm(q @ v, axis=0) ** (m - 2) * (q.T @ (q @ v)) for q in qs)
    return gradient / np.linalg.norm(gradient, axis=0)


def right_side_17(blocks, superblock, taus, tau_super, m, y):
    inner_components = [smoother(x, tau) @ y for x, tau in zip(blocks, taus, strict=True)]
    total = sum((y @ inner) ** (m / 2 - 1) * inner for inner in inner_components if y @ inner > 0)
    smoothed = smoother(superblock, tau_super) @ total
    return smoothed / np.sqrt(total @ smoothed)


def right_side_19(x, tau, y):
    inner = smoother(x, tau) @ y
    return inner / np.sqrt(y @ inner)


def residual_on(x, q):
    """The deflation of Section 4."""
    return x - np.outer(q, q @ x) / (q @ q)


def deflate(blocks, superblock, strategy, y, block_scores):
    if strategy == "super":
        return blocks, residual_on(superblock, y)
    if strategy == "global":
        blocks = [residual_on(x, y) for x in blocks]
    elif strategy == "loading":
        blocks = [residual_on(x.T, x.T @ y).T for x in blocks]
    else:
        blocks = [residual_on(x, t) for x, t in zip(blocks, block_scores, strict=True)]
    return blocks, residual_on(superblock, y) if strategy == "own" else np.hstack(blocks)


def distance(left, right):
    return np.linalg.norm(left - right) / np.linalg.norm(left)


def angle(one, other):
    """How far two vectors are from being proportional."""
    one, other = (np.ravel(v) / np.linalg.norm(v) for v in (one, other))
    return min(np.linalg.norm(one - other), np.linalg.norm(one + other))
