/* Vector maths for the kernels.
 *
 * A `vec` holds LANES doubles, one for each voxel or tissue sample, and takes
 * the ordinary arithmetic operators. Its width follows the compiler's target.
 * Compilers without vector extensions get a single lane.
 */
#ifndef DIPY_DESIGN_SIMD_H
#define DIPY_DESIGN_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if (defined(__GNUC__) || defined(__clang__)) && !defined(DIPY_DESIGN_SCALAR)
#  if defined(__AVX512F__)
#    include <immintrin.h>
#    define LANES 8
#    define vsqrt(x) ((vec)_mm512_sqrt_pd(x))
#    define vmin(a, b) ((vec)_mm512_min_pd(a, b))
#    define vmax(a, b) ((vec)_mm512_max_pd(a, b))
#    define any_less(a, b) (_mm512_cmp_pd_mask(a, b, _CMP_LT_OQ) != 0)
#    define lane_sum(x) _mm512_reduce_add_pd(x)
#  elif defined(__AVX2__)
#    include <immintrin.h>
#    define LANES 4
#    define vsqrt(x) ((vec)_mm256_sqrt_pd(x))
#    define vmin(a, b) ((vec)_mm256_min_pd(a, b))
#    define vmax(a, b) ((vec)_mm256_max_pd(a, b))
#    define any_less(a, b) (_mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_LT_OQ)) != 0)
#  else
#    define LANES 2
#  endif
#  define INLINE static inline __attribute__((always_inline))
#  define prefetch __builtin_prefetch
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t uvec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
INLINE uvec to_bits(vec x) { return (uvec)x; }
INLINE vec from_bits(uvec x) { return (vec)x; }
INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec where_less(vec a, vec b, vec yes, vec no) {
#  if LANES == 8
    return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(a, b, _CMP_LT_OQ), no, yes);
#  elif LANES == 4
    return _mm256_blendv_pd(no, yes, _mm256_cmp_pd(a, b, _CMP_LT_OQ));
#  else
    uvec mask = (uvec)(a < b);
    return (vec)((mask & (uvec)yes) | (~mask & (uvec)no));
#  endif
}
#else
#  define LANES 1
#  define INLINE static inline
#  define prefetch(address)
typedef double vec;
typedef uint64_t uvec;
INLINE uvec to_bits(vec x) { uvec y; memcpy(&y, &x, 8); return y; }
INLINE vec from_bits(uvec x) { vec y; memcpy(&y, &x, 8); return y; }
INLINE vec splat(double x) { return x; }
INLINE vec where_less(vec a, vec b, vec yes, vec no) { return a < b ? yes : no; }
#endif

INLINE double lane(vec x, int i) { return ((double *)&x)[i]; }

#if LANES < 4
/* As on x86, vmin and vmax return their second argument if either is NaN. */
INLINE vec vmin(vec a, vec b) { return where_less(a, b, a, b); }
INLINE vec vmax(vec a, vec b) { return where_less(b, a, a, b); }
INLINE vec vsqrt(vec x) {
    for (int i = 0; i < LANES; i++) ((double *)&x)[i] = sqrt(lane(x, i));
    return x;
}
INLINE int any_less(vec a, vec b) {
    int found = 0;
    for (int i = 0; i < LANES; i++) found |= lane(a, i) < lane(b, i);
    return found;
}
#endif

#if LANES < 8
INLINE double lane_sum(vec x) {
    double sum = lane(x, 0);
    for (int i = 1; i < LANES; i++) sum += lane(x, i);
    return sum;
}
#endif

INLINE vec vabs(vec x) { return from_bits(to_bits(x) & 0x7fffffffffffffffULL); }

#define LN2_HIGH 6.93147180369123816490e-01
#define LN2_LOW 1.90821492927058770002e-10

/* The steps of exp and log each wait for the one before. So they are taken for up to
 * ABREAST vecs at a time, so that the processor can overlap them. */
#define ABREAST 4
#define EACH(step) for (int i = 0; i < count; i++) step

INLINE void exp_abreast(vec *x, int count) {
    const double shifter = 6755399441055744.0; /* 1.5 * 2^52 rounds to integers */
    vec shifted[ABREAST], r[ABREAST], r2[ABREAST], even[ABREAST], odd[ABREAST];
    EACH(r[i] = vmin(splat(709.0), vmax(splat(-708.0), x[i])));
    EACH(shifted[i] = r[i] * 1.44269504088896340736 + shifter);
    EACH(x[i] = shifted[i] - shifter);
    EACH(r[i] = (r[i] - x[i] * LN2_HIGH) - x[i] * LN2_LOW);
    EACH(r2[i] = r[i] * r[i]);
    EACH(even[i] = r2[i] * (1.0 / 479001600) + 1.0 / 3628800);
    EACH(odd[i] = r2[i] * (1.0 / 39916800) + 1.0 / 362880);
    EACH(even[i] = even[i] * r2[i] + 1.0 / 40320);
    EACH(odd[i] = odd[i] * r2[i] + 1.0 / 5040);
    EACH(even[i] = even[i] * r2[i] + 1.0 / 720);
    EACH(odd[i] = odd[i] * r2[i] + 1.0 / 120);
    EACH(even[i] = even[i] * r2[i] + 1.0 / 24);
    EACH(odd[i] = odd[i] * r2[i] + 1.0 / 6);
    EACH(even[i] = even[i] * r2[i] + 0.5);
    EACH(x[i] = (odd[i] * r[i] + even[i]) * r2[i] + r[i] + 1.0);
    EACH(x[i] *= from_bits((to_bits(shifted[i]) + 1023) << 52));
}

INLINE void log_abreast(vec *x, int count) {
    uvec bits[ABREAST];
    vec k[ABREAST], s[ABREAST], z[ABREAST], z2[ABREAST], even[ABREAST], odd[ABREAST];
    /* The offset puts the mantissa in [sqrt(1/2), sqrt(2)). */
    EACH(bits[i] = to_bits(x[i]) + (0x3ff0000000000000ULL - 0x3fe6a09e667f3bcdULL));
    EACH(s[i] = from_bits((bits[i] & 0x000fffffffffffffULL) + 0x3fe6a09e667f3bcdULL));
    EACH(s[i] = (s[i] - 1.0) / (s[i] + 1.0));
    EACH(z[i] = s[i] * s[i]);
    EACH(z2[i] = z[i] * z[i]);
    EACH(even[i] = z2[i] * (2.0 / 19) + 2.0 / 15);
    EACH(odd[i] = z2[i] * (2.0 / 17) + 2.0 / 13);
    EACH(even[i] = even[i] * z2[i] + 2.0 / 11);
    EACH(odd[i] = odd[i] * z2[i] + 2.0 / 9);
    EACH(even[i] = even[i] * z2[i] + 2.0 / 7);
    EACH(odd[i] = odd[i] * z2[i] + 2.0 / 5);
    EACH(even[i] = even[i] * z2[i] + 2.0 / 3);
    EACH(x[i] = (odd[i] * z[i] + even[i]) * z[i] + 2.0);
    EACH(k[i] = from_bits((bits[i] >> 52) | 0x4330000000000000ULL));
    EACH(k[i] -= 4503599627370496.0 + 1023);
    EACH(x[i] = k[i] * LN2_HIGH + (s[i] * x[i] + k[i] * LN2_LOW));
}

/* exp(x) to a few ulp, with x clamped to [-708, 709]. NaN stays NaN. */
INLINE vec vexp(vec x) { exp_abreast(&x, 1); return x; }

/* log(x) to a few ulp, for positive, finite, normal x. */
INLINE vec vlog(vec x) { log_abreast(&x, 1); return x; }

/* The same for n vecs, in place. */
INLINE void exp_each(vec *x, ptrdiff_t n) {
    for (; n >= ABREAST; n -= ABREAST, x += ABREAST) exp_abreast(x, ABREAST);
    for (; n > 0; n--, x++) exp_abreast(x, 1);
}

INLINE void log_each(vec *x, ptrdiff_t n) {
    for (; n >= ABREAST; n -= ABREAST, x += ABREAST) log_abreast(x, ABREAST);
    for (; n > 0; n--, x++) log_abreast(x, 1);
}

#endif
