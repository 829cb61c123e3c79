kernels = [
  'certificate', 'draws', 'dual', 'maps', 'methods', 'oracles', 'recurrences', 'rows', 'smd',
  'svmlight',
]

cython_args = [
  '-Xlanguage_level=3', '-Xwraparound=False', '-Xcdivision=True', '-Xinitializedcheck=False',
  '-Xboundscheck=False', '-Xauto_pickle=False',
]

foreach kernel : kernels
  py.extension_module(
    kernel, kernel + '.pyx',
    cython_args: cython_args,
    dependencies: csrc,
    install: true,
    subdir: 'mirrorstep/_kernels',
  )
  py.install_sources(kernel + '.pyi', subdir: 'mirrorstep/_kernels')
endforeach

py.install_sources('__init__.py', 'faults.py', subdir: 'mirrorstep/_kernels')
