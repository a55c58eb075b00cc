"""The evidence that a sample is an outlier, by refitting without each in turn."""

import numpy as np


def _fit(rows, logs, weights):
    root = np.sqrt(weights)
    return np.linalg.lstsq(rows * root[:, None], logs * root, rcond=None)[0]


def evidence(rows, volumes, signal, sigma, trust, share):
    """For one voxel whose samples (N,) are positive; and its noise level."""
    scale = signal.max()
    signal, sigma = signal / scale, sigma / scale
    logs, sound = np.log(signal), np.ones(len(signal))
    fitted = rows @ _fit(rows, logs, sound)
    for floor in (0.05, 0.05, 1e-6, 1e-6, 1e-6, 1e-6):
        weights = sound * np.exp(2 * fitted)
        fitted = rows @ _fit(rows, logs, weights)
        normal = rows.T @ (rows * weights[:, None])
        leverage = weights * np.diag(rows @ np.linalg.solve(normal, rows.T))
        counted = sound * volumes.counted
        squares = counted @ (signal - np.exp(fitted)) ** 2
        freedom = counted @ (1 - leverage)
        variance = (squares + trust * sigma**2) / (freedom + trust)
        ratios = np.empty(len(signal))
        for i, row in enumerate(rows):
            others = np.where(np.arange(len(signal)) == i, 0, weights)
            expected = np.exp(row @ _fit(rows, logs, others))
            unsure = row @ np.linalg.solve(rows.T @ (rows * others[:, None]), row)
            error = variance * volumes.noise_factor[i]
            error += (expected * volumes.model_error[i]) ** 2
            error *= 1 + unsure * expected * signal[i]
            gap = signal[i] - expected
            as_sound = np.exp(-min(gap**2 / error / 2, 60)) / np.sqrt(2 * np.pi * error)
            ratios[i] = (1 if gap < 0 else 0.03) / expected / as_sound
        sound = np.maximum(1 / (1 + share / (1 - share) * ratios), floor)
    return ratios, scale * np.sqrt(squares / freedom)
