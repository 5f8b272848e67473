/* Stands in for macOS's header. FEAT_DotProd in the environment is the answer; unset, there is none. */
#include <stdlib.h>
#include <string.h>

static int sysctlbyname(const char *name, void *out, size_t *size, void *in, size_t in_size) {
    const char *answer = getenv("FEAT_DotProd");
    if (strcmp(name, "hw.optional.arm.FEAT_DotProd") || *size != sizeof(int) || in) abort();
    if (answer) *(int *)out = atoi(answer);
    return answer ? 0 : -1;
}
