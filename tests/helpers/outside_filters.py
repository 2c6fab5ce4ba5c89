"""Filters as a stranger would write them: outside the package, through its public names alone."""

import numpy as np

import dafilter as da


def transform(residuals):
    """Hunt and others' (2007) weights (N, N), for whitened residuals (N, p)."""
    n = len(residuals)
    mean = residuals.mean(axis=0)
    anomalies = residuals - mean
    values, vectors = np.linalg.eigh((n - 1) * np.eye(n) + anomalies @ anomalies.T)
    shift = vectors / values @ vectors.T @ anomalies @ -mean
    root = vectors * np.sqrt((n - 1) / values) @ vectors.T
    return root + shift


def transformed(weights, members):
    mean = members.mean(axis=0)
    return mean + weights @ (members - mean)


class PlainETKF(da.BlockStep):
    """The ETKF, which is the LETKF when it is localised."""

    def prepare(self, predictions, rng):
        if predictions.is_localised:
            return da.Preparation({"residuals": predictions.residuals.T}, seconds=1e-4)
        return da.Preparation(shared={"weights": transform(predictions.residuals)})

    def apply(self, prepared, block, domains):
        if domains is None:
            return da.Analysis(da.Ensemble(transformed(prepared.shared["weights"], block)))
        for columns, observations, tapers in domains.reached():
            residuals = prepared.by_observation["residuals"][observations].T * np.sqrt(tapers)
            block[:, columns] = transformed(transform(residuals), block[:, columns])
        return da.Analysis(da.Ensemble(block))


def only_calling_super(base):
    class Subclass(base):
        calls = []

        def analyse(self, prior, likelihood, rng):
            self.calls.append(prior.members.shape)
            return super().analyse(prior, likelihood, rng)

    return Subclass
