"""Scans with a known truth and added noise, and the errors of their maps."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from dipy_design.core._scheme import Scheme
from dipy_design.preprocess import Scan, prepare
from dipy_design.reconst import AisDkiModel
from tests.scans import part_of, real, rmse


def field(rng, grid, *trailing):
    """Smooth random numbers with a variance of 1."""
    values = rng.normal(size=(*grid, *trailing))
    values = ndimage.gaussian_filter(values, 1.5, axes=range(len(grid)))
    return values / values.std()


def anatomy(gtab, grid=(16, 16, 6)):
    """Sticks that turn smoothly, a tensor around them, and some fluid; S0 is 1."""
    rng, btens = np.random.default_rng(0), Scheme.from_gtab(gtab).btens
    b, axes = np.trace(btens, axis1=1, axis2=2), field(rng, grid, 3)
    white = 1 / (1 + np.exp(-4 * field(rng, grid, 1)))
    axes = axes + (1.1 - white) * 2 * field(rng, grid, 4, 3).transpose(
        -2, *range(len(grid)), -1
    )
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    along = np.einsum("...i,vij,...j->...v", axes, btens, axes, optimize=True)
    share, f = 0.2 + 0.25 * white, 0.3 / (1 + np.exp(2 - 2 * field(rng, grid, 1)))
    around = np.exp(-white * along - (0.9 - 0.3 * white) * b)
    tissue = np.mean(share * np.exp(-1.7 * along) + (1 - share) * around, axis=0)
    return (1 - f) * tissue + f * np.exp(-3 * b)


def magnitude(signal, sigma, seed=0, n_coils=1, blur=0):
    """The root sum of squares, or real noise for 0 coils; `blur` correlates it."""
    noise = np.random.default_rng(seed).normal(size=(2 * n_coils or 1, *signal.shape))
    if blur:
        noise = ndimage.gaussian_filter(noise, blur, axes=(1, 2), mode="wrap")
        noise /= noise.std()
    noise *= sigma
    noise[0] += signal
    return (np.linalg.norm(noise, axis=0) if n_coils else noise[0]).astype(np.float32)


def maps(data, gtab, mask=None):
    fit = AisDkiModel(gtab).fit(data, mask)
    return {"mk": fit.mk(0, 2), "fa": fit.fa, "md": fit.md, "mkt": fit.mkt()}


def denoised(data, gtab, mask=None, **options):
    return prepare(Scan(data, gtab, mask), denoise=True, **options).data


def local_pca(data, sigma):
    """Another program's denoiser: cubes of 5 voxels keep what is above the noise."""
    sums, counts = np.zeros(data.shape), np.zeros((*data.shape[:3], 1))
    cubes = sliding_window_view(data, (5, 5, 5), axis=(0, 1, 2))
    for corner in np.ndindex(cubes.shape[:3]):
        x = cubes[corner].reshape(data.shape[3], -1).T
        powers, axes = np.linalg.eigh(x.T @ x)
        kept = axes[:, powers > (sigma * np.sqrt(x.shape).sum()) ** 2]
        cube = tuple(slice(k, k + 5) for k in corner)
        sums[cube] += (x @ kept @ kept.T).reshape(5, 5, 5, -1)
        counts[cube] += 1
    return sums / counts


def halves(gtab):
    """Two sets of volumes, each with half of every shell, and even directions."""
    first = []
    for shell in Scheme.from_gtab(gtab).shells():
        rest, parts = list(shell.volumes), ([], [])
        for turn in range(len(rest)):
            own = parts[turn % 2]
            cosines = np.abs(gtab.bvecs[rest] @ gtab.bvecs[own].T) * (shell.b > 0.05)
            own.append(rest.pop(np.argmin(np.sum(1 / (1.001 - cosines), axis=1))))
        first += parts[0]
    return np.sort(first), np.setdiff1d(range(len(gtab.bvals)), first)


class Truth:
    """A real scan of high SNR, whose own maps are the reference."""

    def __init__(self, folder):
        scan = real(folder)
        self.data, self.gtab, self.mask = scan.data.astype("f4"), scan.gtab, scan.mask
        self.maps = own = maps(self.data, self.gtab, self.mask)
        cross = ndimage.generate_binary_structure(2, 1)[..., None]
        inner = ndimage.binary_erosion(self.mask, cross)
        self.tissue = inner & (own["md"] < 1.5e-3) & (own["mk"] > 0.3)
        self.white = self.tissue & (own["fa"] > 0.4)
        self.grey = self.tissue & (own["fa"] < 0.2)
        self.s0 = np.median(self.data[self.tissue][:, self.gtab.b0s_mask].mean(axis=1))
        self.lesions, near = np.zeros((2, *self.mask.shape), dtype=bool)
        centres = np.argwhere(ndimage.binary_erosion(self.tissue, np.ones((3, 3, 1))))
        for i, j, k in np.random.default_rng(0).permutation(centres):
            if not near[i, j, k]:
                self.lesions[i - 1 : i + 2, j - 1 : j + 2, k] = True
                near[
                    tuple(
                        slice(max(x - r, 0), x + r + 1)
                        for x, r in zip((i, j, k), (7, 7, 2), strict=True)
                    )
                ] = True

    def fitted(self, method, snr, seed=0, volumes=slice(None), lesions=False, **noise):
        """The maps after noise, and then ``method(data, gtab, mask)``."""
        decay = self.gtab.bvals * (self.maps["md"] * self.lesions * lesions)[..., None]
        data = magnitude(
            self.data * np.exp(-0.25 * decay**2 / 6), self.s0 / snr, seed, **noise
        )
        gtab = part_of(self.gtab, volumes)
        return maps(method(data[..., volumes], gtab, self.mask), gtab, self.mask)

    def error(self, found, name):
        return rmse(found[name][self.tissue], self.maps[name][self.tissue])

    def bias(self, found, name, where):
        return np.mean((found[name] - self.maps[name])[where])

    def contrast(self, method, seed=0):
        """The share of the lesions' fall in MKT that is kept, at SNR 20."""
        healthy, ill = (self.fitted(method, 20, seed, lesions=x) for x in (False, True))
        return np.mean((healthy["mkt"] - ill["mkt"])[self.lesions]) / 0.25


truth = cache(Truth)


def plain(data, gtab, mask):
    return data
