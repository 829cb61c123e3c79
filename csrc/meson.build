# The primitives are built once for each instruction set; dispatch.c chooses among them at run time.
instruction_sets = {'portable': []}
dispatch_args = []

if host_machine.cpu_family() == 'x86_64'
  avx2 = cc.get_argument_syntax() == 'msvc' ? ['/arch:AVX2'] : ['-mavx2', '-mfma']
  instruction_sets += {'avx2': avx2 + ['-DMS_AVX2']}
  dispatch_args += '-DMS_HAVE_AVX2'
endif

builds = []
foreach name, flags : instruction_sets
  builds += static_library(
    'ops_' + name, 'row_ops.c', 'vector_ops.c', 'multivector_ops.c', 'block_ops.c', 'simplex_ops.c',
    'panel_ops.c', 'ftrl_ops.c', 'batched_sdca_ops.c',
    c_args: flags, gnu_symbol_visibility: 'hidden',
  )
  builds += static_library(
    'float32_ops_' + name, 'multivector_ops.c',
    c_args: flags + ['-DMS_SINGLE'], gnu_symbol_visibility: 'hidden',
  )
endforeach

csrc = declare_dependency(
  include_directories: '.',
  link_with: static_library(
    'dispatch', 'dispatch.c',
    c_args: dispatch_args, link_with: builds, gnu_symbol_visibility: 'hidden',
  ),
  dependencies: cc.find_library('m', required: false),
)
