/* Arm's products: how to compile them, and whether this processor has those of bytes. */
#include <arm_neon.h>

#if defined(__APPLE__)
#include <sys/sysctl.h>
#elif defined(__linux__)
#include <sys/auxv.h>
#endif

#if defined(__ARM_FEATURE_DOTPROD)
#define DOTPROD
#elif defined(__clang__)
#define DOTPROD __attribute__((target("dotprod")))
#else
#define DOTPROD __attribute__((target("arch=armv8.2-a+dotprod")))
#endif

/* vfmaq_n_f32, around which GCC copies and spills a block's sums. */
INLINE Floats4 add_multiple(Floats4 sums, Floats4 values, float factor) {
    __asm__("fmla %0.4s, %1.4s, %2.s[0]" : "+w"(sums) : "w"(values), "w"(factor));
    return sums;
}

/* vdotq_s32, which Clang before 16 declares only if the whole file may use it. */
DOTPROD INLINE int32x4_t add_dots(int32x4_t sums, int8x16_t a, int8x16_t b) {
    __asm__("sdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(a), "w"(b));
    return sums;
}

static int has_dot_products(void) {
#if defined(__APPLE__)
    int found = 0;
    size_t size = sizeof found;
    /* macOS 11 lacks the name, but all of its processors have the instructions. */
    return sysctlbyname("hw.optional.arm.FEAT_DotProd", &found, &size, NULL, 0) != 0 || found;
#elif defined(__linux__)
    return getauxval(AT_HWCAP) >> 20 & 1; /* HWCAP_ASIMDDP, which older headers lack */
#else
    return 0;
#endif
}
