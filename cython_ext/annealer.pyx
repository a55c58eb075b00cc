"""The annealer's moves, with one tissue sample to a lane."""

import numpy as np

from libc.math cimport INFINITY, log1p

from information cimport MAX_COMPARTMENTS, Noise, make_noise, weigh
from linalg cimport (
    MAX_PACKED, MAX_PARAMS, aligned, cholesky, dot, invert, load_lanes,
    log_determinant, packed, store_lanes, symmetric_product, symmetric_products,
)
from simd cimport LANES, any_less, lane, lane_sum, splat, vec, vexp, vlog, vmax

# A move that shrinks a determinant by more than this is refused as singular.
cdef double LEAST_RATIO = 1e-4


cdef class Annealer:
    """Each sample's inverse Fisher matrix, kept up to date as volumes move.

    `theta` is (M, P). `owner` and `degrees` (P,) give each parameter's compartment
    and its power of b, which rises from 0 within a compartment. `base`
    (M, P (P + 1) / 2) is the information of the volumes that stay. `gradients`
    (M, K P) define the criterion, the mean of sum(g' inv(F) g); with K = 0 it is
    exp(-mean(log det F) / P). The volumes that move are `rows` (N, P) and
    `offsets` (N, n_compartments). As in `falling_exponents`, no signal rises again
    from its lowest point.
    """

    cdef readonly double value
    cdef Py_ssize_t n_samples, n_blocks, n_params, n_gradients, n_compartments
    cdef int owner[MAX_PARAMS]
    cdef int degrees[MAX_PARAMS]
    cdef Noise noise
    cdef object series, buffers
    cdef double[:, ::1] rows, offsets
    cdef vec* share  # 1 / M, or 0 in a spare lane
    cdef vec* theta
    cdef vec* base
    cdef vec* gradients
    cdef vec* inverses
    cdef vec* solved  # inv(F) g
    cdef vec* amplitudes  # of each volume
    cdef vec* proposed  # amplitudes of the move in hand
    cdef vec* middle  # the inverse of Woodbury's 2 x 2 matrix for that move

    def __init__(
        self, const double[:, :] theta, const int[::1] owner, const int[::1] degrees,
        const double[:, :] base, const double[:, :] gradients, rows, offsets,
        double snr, double centre, const double[::1] series,
    ):
        cdef Py_ssize_t n = theta.shape[1], block, i
        self.rows = np.array(rows, order="C")
        self.offsets = np.array(offsets, order="C")
        self.n_samples, self.n_params = theta.shape[0], n
        self.n_gradients = gradients.shape[1] // n
        self.n_compartments = self.offsets.shape[1]
        if (
            n > MAX_PARAMS or self.n_compartments > MAX_COMPARTMENTS
            or owner.shape[0] != n or degrees.shape[0] != n or self.rows.shape[1] != n
            or base.shape[0] != self.n_samples or base.shape[1] != packed(n)
            or gradients.shape[0] != self.n_samples or gradients.shape[1] % n
            or self.offsets.shape[0] != self.rows.shape[0]
            or np.max(owner) >= self.n_compartments
        ):
            raise ValueError("the annealer's arrays do not agree in shape")
        for i in range(n):
            self.owner[i], self.degrees[i] = owner[i], degrees[i]
        self.series = series
        self.noise = make_noise(snr, centre, series)
        self.n_blocks = (self.n_samples + LANES - 1) // LANES
        self.buffers = []
        self.share = self.allocate(1)
        self.theta = self.allocate(n)
        self.base = self.allocate(packed(n))
        self.gradients = self.allocate(gradients.shape[1])
        self.inverses = self.allocate(packed(n))
        self.solved = self.allocate(gradients.shape[1])
        self.amplitudes = self.allocate(self.rows.shape[0] * self.n_compartments)
        self.proposed = self.allocate(self.n_compartments)
        self.middle = self.allocate(3)
        for i in range(self.n_samples):
            (<double*> self.share)[i] = 1.0 / self.n_samples
        for block in range(self.n_blocks):
            load_lanes(theta, block * LANES, self.theta + block * n)
            load_lanes(base, block * LANES, self.base + block * packed(n))
            load_lanes(
                gradients, block * LANES, self.gradients + block * gradients.shape[1]
            )
        for i in range(self.rows.shape[0]):
            self.weigh_volume(&self.rows[i, 0], &self.offsets[i, 0], self.of_volume(i))
        self.refactorise()

    cdef vec* allocate(self, Py_ssize_t per_block) except NULL:
        self.buffers.append(np.zeros(self.n_blocks * per_block * LANES + 8))
        return aligned(self.buffers[len(self.buffers) - 1])

    cdef inline vec* of_volume(self, Py_ssize_t volume) noexcept nogil:
        return self.amplitudes + volume * self.n_blocks * self.n_compartments

    cdef void weigh_volume(
        self, const double* row, const double* offset, vec* out
    ) noexcept nogil:
        """IN row (P), offset (n_compartments). OUT out: each block's amplitudes."""
        cdef Py_ssize_t block, c, i, n = self.n_params
        cdef vec linear, square, slope
        for block in range(self.n_blocks):
            i = 0
            for c in range(self.n_compartments):
                out[c] = offset[c] + self.theta[block * n + i] * row[i]
                linear, square = splat(0), splat(0)
                i += 1
                while i < n and self.degrees[i] == 1:
                    linear += self.theta[block * n + i] * row[i]
                    i += 1
                while i < n and self.degrees[i] == 2:
                    square += self.theta[block * n + i] * row[i]
                    i += 1
                slope = vmax(linear + 2.0 * square, splat(0))
                out[c] += linear + square
                out[c] -= slope * slope / (4.0 * vmax(square, splat(1e-12)))
            weigh(&self.noise, out, self.n_compartments)
            out += self.n_compartments

    cdef inline void jacobian(
        self, const vec* amplitudes, Py_ssize_t block, const double* row, vec* out
    ) noexcept nogil:
        """IN amplitudes of one volume, its row (P). OUT out (P): its weighted j."""
        cdef Py_ssize_t i
        amplitudes += block * self.n_compartments
        for i in range(self.n_params):
            out[i] = amplitudes[self.owner[i]] * row[i]

    def refactorise(self):
        """Compute the inverses afresh, which clears any drift."""
        cdef Py_ssize_t n = self.n_params, block, volume, i, j, k
        cdef vec work[MAX_PACKED]
        cdef vec* matrix
        cdef vec total = splat(0)
        for block in range(self.n_blocks):
            matrix = self.inverses + block * packed(n)
            for i in range(packed(n)):
                matrix[i] = self.base[block * packed(n) + i]
            for volume in range(self.rows.shape[0]):
                self.jacobian(
                    self.of_volume(volume), block, &self.rows[volume, 0], work
                )
                for i in range(n):
                    for j in range(i + 1):
                        matrix[packed(i) + j] += work[i] * work[j]
            if any_less(cholesky(matrix, n, 1e-14), splat(1)):
                raise ValueError("the scheme does not determine the model")
            if self.n_gradients == 0:
                total -= self.share[block] * log_determinant(matrix, n)
            invert(matrix, n, work)
            for k in range(block * self.n_gradients, (block + 1) * self.n_gradients):
                symmetric_product(
                    matrix, n, self.gradients + k * n, self.solved + k * n
                )
                total += self.share[block] * dot(
                    self.gradients + k * n, self.solved + k * n, n
                )
        self.value = lane_sum(total) if self.n_gradients else np.exp(
            lane_sum(total) / n
        )

    def inverse(self):
        """The packed inverses (M, P (P + 1) / 2) as they stand."""
        out = np.empty((self.n_samples, packed(self.n_params)))
        cdef Py_ssize_t block
        for block in range(self.n_blocks):
            store_lanes(
                self.inverses + block * packed(self.n_params), out, block * LANES
            )
        return out

    cdef double trial_change(self, Py_ssize_t volume, const double* row) noexcept nogil:
        """The change in log(criterion) if `volume` moved to `row`.

        IN row (P), and `proposed`. OUT `middle`, for `accept`.
        """
        cdef Py_ssize_t n = self.n_params, block, i, j, k
        cdef vec come[MAX_PARAMS]
        cdef vec gone[MAX_PARAMS]
        cdef vec cc, cg, gg, c0, c1, g0, g1, ratio, p, q, u, v, total = splat(0)
        cdef vec* entries = self.inverses
        cdef vec *top
        cdef vec *next
        cdef vec* middle
        for block in range(self.n_blocks):
            self.jacobian(self.proposed, block, row, come)
            self.jacobian(self.of_volume(volume), block, &self.rows[volume, 0], gone)
            cc, cg, gg = splat(0), splat(0), splat(0)
            if n & 1:
                c0, g0 = 0.5 * entries[0] * come[0], 0.5 * entries[0] * gone[0]
                cc, gg, cg = come[0] * c0, gone[0] * g0, 2.0 * come[0] * g0
            for i in range(n & 1, n, 2):  # three quadratic forms, two rows at a time
                top, next = entries + packed(i), entries + packed(i + 1)
                p, q = 0.5 * top[i], 0.5 * next[i + 1]
                c0, c1 = p * come[i], q * come[i + 1] + next[i] * come[i]
                g0, g1 = p * gone[i], q * gone[i + 1] + next[i] * gone[i]
                for j in range(i):
                    p, q, u, v = top[j], next[j], come[j], gone[j]
                    c0, g0, c1, g1 = c0 + p * u, g0 + p * v, c1 + q * u, g1 + q * v
                cc += come[i] * c0 + come[i + 1] * c1
                gg += gone[i] * g0 + gone[i + 1] * g1
                cg += come[i] * g0 + gone[i] * c0
                cg += come[i + 1] * g1 + gone[i + 1] * c1
            entries += packed(n)
            cc, gg = 1.0 + 2.0 * cc, 1.0 - 2.0 * gg
            ratio = cc * gg + cg * cg  # det(F after) / det(F before)
            if any_less(ratio, splat(LEAST_RATIO)):
                return INFINITY
            middle = self.middle + 3 * block
            p = splat(1) / ratio
            middle[0], middle[1], middle[2] = gg * p, cg * p, -cc * p
            if self.n_gradients == 0:
                total -= self.share[block] * vlog(ratio)
            for k in range(block * self.n_gradients, (block + 1) * self.n_gradients):
                p = dot(self.solved + k * n, come, n)
                q = dot(self.solved + k * n, gone, n)
                total -= self.share[block] * (
                    (middle[0] * p + 2.0 * middle[1] * q) * p + middle[2] * q * q
                )
        if self.n_gradients == 0:
            return lane_sum(total) / n
        return log1p(lane_sum(total) / self.value)

    cdef void accept(self, Py_ssize_t volume, const double* row) noexcept nogil:
        """Apply Woodbury's identity for the move that was last tried. IN row (P)."""
        cdef Py_ssize_t n = self.n_params, block, i, j, k
        cdef vec come[MAX_PACKED]
        cdef vec u[MAX_PACKED]
        cdef vec* gone = come + n
        cdef vec* v = u + n
        cdef vec p, q, a, b, x, y
        cdef vec *top
        cdef vec *next
        cdef vec* entries
        cdef vec* middle
        for block in range(self.n_blocks):
            entries = self.inverses + block * packed(n)
            middle = self.middle + 3 * block
            self.jacobian(self.proposed, block, row, come)
            self.jacobian(self.of_volume(volume), block, &self.rows[volume, 0], gone)
            symmetric_products(entries, n, 2, come, u)
            for i in range(n - 1, -1, -2):  # two rows at a time
                next, k = entries + packed(i), max(i - 1, 0)
                top = entries + packed(k)
                a = middle[0] * u[i] + middle[1] * v[i]
                b = middle[1] * u[i] + middle[2] * v[i]
                p = middle[0] * u[k] + middle[1] * v[k]
                q = middle[1] * u[k] + middle[2] * v[k]
                for j in range(i):
                    x, y = u[j], v[j]
                    top[j], next[j] = top[j] - p * x - q * y, next[j] - a * x - b * y
                next[i] = next[i] - a * u[i] - b * v[i]
            for k in range(block * self.n_gradients, (block + 1) * self.n_gradients):
                entries = self.solved + k * n
                p, q = dot(entries, come, n), dot(entries, gone, n)
                a, b = middle[0] * p + middle[1] * q, middle[1] * p + middle[2] * q
                for j in range(n):
                    entries[j] = entries[j] - a * u[j] - b * v[j]
        for i in range(self.n_blocks * self.n_compartments):
            self.of_volume(volume)[i] = self.proposed[i]
        for i in range(n):
            self.rows[volume, i] = row[i]

    def sweep(
        self, const Py_ssize_t[::1] volumes, const double[:, ::1] rows,
        const double[:, ::1] offsets, const double[::1] limits,
    ):
        """Try moves in turn; return the change in log(criterion) of each.

        Move i puts `volumes[i]` at `rows[i]`, and is made if its change is below
        `limits[i]`.
        """
        cdef Py_ssize_t count = volumes.shape[0], i
        cdef double[::1] changes = np.empty(count)
        if (
            rows.shape[0] != count or rows.shape[1] != self.n_params
            or offsets.shape[0] != count or offsets.shape[1] != self.n_compartments
            or limits.shape[0] != count
            or np.min(volumes) < 0 or np.max(volumes) >= self.rows.shape[0]
        ):
            raise ValueError("the moves do not agree with the scheme in shape")
        with nogil:
            for i in range(count):
                self.weigh_volume(&rows[i, 0], &offsets[i, 0], self.proposed)
                changes[i] = self.trial_change(volumes[i], &rows[i, 0])
                if changes[i] < limits[i]:
                    self.accept(volumes[i], &rows[i, 0])
                    self.value *= lane(vexp(splat(changes[i])), 0)
        return np.asarray(changes)
