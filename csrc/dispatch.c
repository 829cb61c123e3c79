/* Chooses a build of the operations. This file uses no optional instructions itself. */
#include "batched_sdca.h"
#include "block.h"
#include "ftrl.h"
#include "multivector.h"
#include "panel.h"
#include "row.h"
#include "simplex.h"
#include "vector.h"

extern const ms_row_ops ms_row_ops_portable[], ms_row_ops_avx2[];
extern const ms_block_ops ms_block_ops_portable, ms_block_ops_avx2;
extern const ms_simplex_ops ms_simplex_ops_portable, ms_simplex_ops_avx2;
extern const ms_ftrl_ops ms_ftrl_ops_portable, ms_ftrl_ops_avx2;
extern const ms_panel_ops ms_panel_ops_portable, ms_panel_ops_avx2;
extern const ms_vector_ops ms_vector_ops_portable, ms_vector_ops_avx2;
extern const ms_table_ops ms_table_ops_float64_portable, ms_table_ops_float64_avx2;
extern const ms_table_ops ms_table_ops_float32_portable, ms_table_ops_float32_avx2;
extern const ms_batch_ops ms_batch_ops_portable, ms_batch_ops_avx2;

#if defined(MS_HAVE_AVX2) && defined(_MSC_VER)
#include <intrin.h>

int ms_cpu_has_avx2(void) {
    const int fma_osxsave_avx = 1 << 12 | 1 << 27 | 1 << 28;
    int registers[4];
    __cpuid(registers, 1);
    if ((registers[2] & fma_osxsave_avx) != fma_osxsave_avx || (_xgetbv(0) & 6) != 6) return 0;
    __cpuidex(registers, 7, 0);
    return registers[1] >> 5 & 1;
}
#elif defined(MS_HAVE_AVX2)
int ms_cpu_has_avx2(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
#else
int ms_cpu_has_avx2(void) { return 0; }
#endif

const ms_row_ops *ms_select_row_ops(int storage, int avx2) {
#ifdef MS_HAVE_AVX2
    if (avx2) return &ms_row_ops_avx2[storage];
#endif
    (void)avx2;
    return &ms_row_ops_portable[storage];
}

const ms_table_ops *ms_select_table_ops(int float32, int avx2) {
#ifdef MS_HAVE_AVX2
    if (avx2) return float32 ? &ms_table_ops_float32_avx2 : &ms_table_ops_float64_avx2;
#endif
    (void)avx2;
    return float32 ? &ms_table_ops_float32_portable : &ms_table_ops_float64_portable;
}

const ms_ftrl_ops *ms_select_ftrl_ops(int avx2) {
#ifdef MS_HAVE_AVX2
    if (avx2) return &ms_ftrl_ops_avx2;
#endif
    (void)avx2;
    return &ms_ftrl_ops_portable;
}

const ms_batch_ops *ms_select_batch_ops(int avx2) {
#ifdef MS_HAVE_AVX2
    if (avx2) return &ms_batch_ops_avx2;
#endif
    (void)avx2;
    return &ms_batch_ops_portable;
}

const ms_vector_ops *ms_select_vector_ops(int avx2) {
#ifdef MS_HAVE_AVX2
    if (avx2) return &ms_vector_ops_avx2;
#endif
    (void)avx2;
    return &ms_vector_ops_portable;
}

const ms_simplex_ops *ms_select_simplex_ops(int avx2) {
#ifdef MS_HAVE_AVX2
    if (avx2) return &ms_simplex_ops_avx2;
#endif
    (void)avx2;
    return &ms_simplex_ops_portable;
}

const ms_panel_ops *ms_select_panel_ops(int avx2) {
#ifdef MS_HAVE_AVX2
    if (avx2) return &ms_panel_ops_avx2;
#endif
    (void)avx2;
    return &ms_panel_ops_portable;
}

const ms_block_ops *ms_select_block_ops(int avx2) {
#ifdef MS_HAVE_AVX2
    if (avx2) return &ms_block_ops_avx2;
#endif
    (void)avx2;
    return &ms_block_ops_portable;
}
