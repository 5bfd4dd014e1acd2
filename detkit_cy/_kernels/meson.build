cc = meson.get_compiler('c')

# Cython's own classes, such as its memory views, are compiled once and not into every kernel.
# They do no arithmetic, and full optimization would double the time to compile them.
shared = custom_target(
  output: '_cython.c',
  command: [meson.get_compiler('cython').cmd_array(), '-3', '--generate-shared=@OUTPUT@'],
)
py.extension_module(
  '_cython', shared, override_options: ['optimization=1'], subdir: 'detkit_cy/_kernels', install: true,
)

# How every kernel is compiled, here and in the folders below.
kernel = {
  'cython_args': [
    '-I', meson.project_source_root(),
    '--shared=detkit_cy._kernels._cython',
    '-Xboundscheck=' + (get_option('debug') ? 'True' : 'False'),
    '-Xwraparound=False',
    '-Xcdivision=True',
    '-Xauto_pickle=False',
  ],
  # These inline complex products and square roots, and let maxima vectorize. None changes a result.
  'c_args': cc.get_supported_arguments(
    '-fcx-fortran-rules', '-fno-math-errno', '-fno-trapping-math',
  ),
  'dependencies': cc.find_library('m', required: false),
  'install': true,
}

internal = ['basis', 'blas', 'householder', 'load', 'methods', 'routes', 'scan', 'tiled']
with_stubs = [
  'blocks', 'dense', 'determinant', 'estimate', 'gradient', 'monitor', 'prepared', 'scaled',
  'spectrum', 'toeplitz',
]
with_stubs += ['likelihood', 'restricted']

foreach name : internal + with_stubs
  py.extension_module(name, name + '.pyx', kwargs: kernel, subdir: 'detkit_cy/_kernels')
endforeach
foreach name : with_stubs
  py.install_sources(name + '.pyi', subdir: 'detkit_cy/_kernels')
endforeach
py.install_sources('__init__.py', subdir: 'detkit_cy/_kernels')

subdir('vector')
py.extension_module(
  'vectorized', 'vectorized.pyx', link_with: vector_kernels, kwargs: kernel,
  subdir: 'detkit_cy/_kernels',
)
py.install_sources('vectorized.pyi', subdir: 'detkit_cy/_kernels')

subdir('sparse')
subdir('spatial')
