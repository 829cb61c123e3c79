# The primitives are built once for each instruction set; dispatch.c chooses among them at run time.
primitives = ['row_ops.c', 'vector_ops.c']
builds = [static_library('ops_portable', primitives, gnu_symbol_visibility: 'hidden')]
dispatch_args = []

if host_machine.cpu_family() == 'x86_64'
  avx2 = cc.get_argument_syntax() == 'msvc' ? ['/arch:AVX2'] : ['-mavx2', '-mfma']
  builds += static_library(
    'ops_avx2', primitives, c_args: avx2 + ['-DMS_AVX2'], gnu_symbol_visibility: 'hidden',
  )
  dispatch_args += '-DMS_HAVE_AVX2'
endif

csrc = declare_dependency(
  include_directories: '.',
  link_with: static_library(
    'dispatch', 'dispatch.c',
    c_args: dispatch_args, link_with: builds, gnu_symbol_visibility: 'hidden',
  ),
  dependencies: cc.find_library('m', required: false),
)
