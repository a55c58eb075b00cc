"""Which builds of the kernels this processor can run."""

cdef extern from *:
    """
    /* 1 for AVX2 with FMA, and 2 for AVX-512 F and DQ too. The system must also save
     * their registers. __builtin_cpu_supports would not link with clang-cl. */
    #if (defined(__GNUC__) || defined(__clang__)) && defined(__x86_64__)
    #include <cpuid.h>
    #define HAS(word, bits) (((word) & (bits)) == (bits))
    static int vector_level(void) {
        unsigned a, b, c, d, saved;
        if (!__get_cpuid(1, &a, &b, &c, &d)) return 0;
        if (!HAS(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
        __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
        if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
        if (!HAS(saved, 0x06) || !HAS(b, bit_AVX2)) return 0;
        return HAS(saved, 0xe0) && HAS(b, bit_AVX512F | bit_AVX512DQ) ? 2 : 1;
    }
    #else
    static int vector_level(void) { return 0; }
    #endif
    """
    int vector_level()


def supported_targets():
    """Names of the builds that run here, the widest first."""
    return ["avx512", "avx2", "portable", "scalar"][2 - vector_level() :]
