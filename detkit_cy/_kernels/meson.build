py.install_sources('__init__.py', subdir: 'detkit_cy/_kernels')
