project(
  'mirrorstep', 'c', 'cython',
  version: '0.1.0',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')

# The certificate's error bounds count roundings, so the compiler may not fuse any on its own.
add_project_arguments(cc.get_supported_arguments('-ffp-contract=off'), language: 'c')

subdir('csrc')
subdir('src/mirrorstep/_kernels')

# Everything else is installed as it stands, less the bytecode that Python may leave in any folder.
list_caches = '''
from pathlib import Path
package = Path("src/mirrorstep")
for folder in package.glob("**/"):
    print(folder.relative_to(package) / "__pycache__")
'''
caches = run_command(py, '-c', list_caches, check: true).stdout().splitlines()
install_subdir(
  'src/mirrorstep',
  install_dir: py.get_install_dir(),
  exclude_directories: ['_kernels'] + caches,
)
