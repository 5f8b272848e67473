/* Stands in for the compiler's header, so that the AVX-512 paths run on an AVX2 processor.
 * Compile with -mavx2 -mfma: SIMDe then makes each instruction of two real ones where it can. */
#include_next <immintrin.h>

#ifndef DSUBMOD_EMULATED
#define DSUBMOD_EMULATED
#include <stdlib.h>
#include <string.h>

#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512/add.h>
#include <simde/x86/avx512/cmp.h>
#include <simde/x86/avx512/compress.h>
#include <simde/x86/avx512/dpbusd.h>
#include <simde/x86/avx512/dpwssd.h>
#include <simde/x86/avx512/fmadd.h>
#include <simde/x86/avx512/loadu.h>
#include <simde/x86/avx512/madd.h>
#include <simde/x86/avx512/maddubs.h>
#include <simde/x86/avx512/max.h>
#include <simde/x86/avx512/set1.h>
#include <simde/x86/avx512/storeu.h>

#define target(features)
#define __builtin_cpu_supports(feature) 1

/* SIMDe 0.7 lacks these two, and misspells the alias of the third. */
#undef _mm512_cvtps_pd
#undef _mm512_reduce_max_ps
#undef _mm512_maskz_compress_epi32
#define _mm512_cvtps_pd(floats) __builtin_convertvector(floats, simde__m512d)
#define _mm512_reduce_max_ps emulated_reduce_max
#define _mm512_maskz_compress_epi32 simde_mm512_maskz_compress_epi32

static float emulated_reduce_max(simde__m512 values) {
    for (int half = 8; half; half /= 2)
        for (int i = 0; i < half; i++)
            values[i] = values[i + half] > values[i] ? values[i + half] : values[i];
    return values[0];
}

/* Inline assembly is known by its text, in which the destination comes last. */
__attribute__((noinline)) static void emulate(const char *text, void *to, const void *from_a,
                                              const void *from_b, size_t n_bytes) {
    simde__m512i sums = {0}, a = {0}, b = {0};
    memcpy(&sums, to, n_bytes), memcpy(&a, from_a, n_bytes), memcpy(&b, from_b, n_bytes);
    if (strstr(text, "\"vpdpwssd %[b], %[a], %[sums]\""))
        sums = simde_mm512_dpwssd_epi32(sums, a, b);
    else if (strstr(text, "\"vpdpbusd %[a], %[b], %[sums]\""))
        sums = simde_mm512_dpbusd_epi32(sums, b, a);
    else if (strstr(text, "\"vpmaddwd %[b], %[a], %[spare]\\n\\tvpaddd %[spare], %[sums], %[sums]\""))
        sums = simde_mm512_add_epi32(sums, simde_mm512_madd_epi16(a, b));
    else if (strstr(text, "\"vpmaddubsw %[a], %[b], %[spare]\\n\\tvpaddw %[spare], %[sums], %[sums]\""))
        sums = simde_mm512_add_epi16(sums, simde_mm512_maddubs_epi16(b, a));
    else
        abort();
    memcpy(to, &sums, n_bytes);
}

#define TEXT(...) #__VA_ARGS__
#define __asm__(...) emulate(TEXT(__VA_ARGS__), &sums, &a, &b, sizeof sums)
#endif
