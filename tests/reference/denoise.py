"""The denoiser's filters in plain NumPy, with a decomposition for each group."""

import numpy as np

from dipy_design.preprocess import _group_filters as settings


def filtered(values, pilot, groups, patches, correlation, strength):
    variances, axes = np.linalg.eigh(correlation)
    colour = axes * np.sqrt(np.maximum(variances, settings.LEAST_VARIANCE))
    sums, counts = np.zeros(values.shape), np.zeros(len(values))
    for group in groups:
        members = group[group >= 0]
        own = patches[members]
        filled = np.where(own < 0, members[:, None], own)

        def white(image, filled=filled):
            x = np.linalg.solve(colour, image[filled]).reshape(len(filled), -1)
            return x - x.mean(axis=0), x.mean(axis=0)

        x, mean = white(values.astype(float))
        if pilot is None:
            left, sizes, right = np.linalg.svd(x, full_matrices=False)
            gain = sizes**2 / (sizes**2 + strength * np.sqrt(x.shape).sum() ** 2)
            for _ in range(2):
                gain = 3 * gain**2 - 2 * gain**3
            estimate = (left * gain * sizes) @ right
        else:
            q = white(pilot.astype(float))[0]
            covariance = q.T @ q / len(q)
            noisy = covariance + strength * np.eye(len(covariance))
            estimate = x @ np.linalg.solve(noisy, covariance)
        estimate = colour @ (estimate + mean).reshape(*own.shape, -1)
        np.add.at(sums, own[own >= 0], estimate[own >= 0])
        np.add.at(counts, own[own >= 0], 1)
    return sums / counts[:, None]


def denoised(values, *geometry):
    pilot = filtered(values, None, *geometry, settings.THRESHOLD)
    n_sets = -(-values.shape[1] // settings.WIENER_COMPONENTS)
    clean = np.hstack(
        [
            filtered(values[:, own], pilot[:, own], *geometry, settings.WIENER_NOISE)
            for own in np.array_split(np.arange(values.shape[1]), n_sets)
        ]
    )
    patches = geometry[1]
    weights = np.outer([1, 2, 1], [1, 2, 1]).ravel() * (patches >= 0)
    agreed = np.einsum("np,npk->nk", weights, (values - clean)[patches])
    return clean + settings.RETURNED * agreed / weights.sum(axis=1, keepdims=True)
