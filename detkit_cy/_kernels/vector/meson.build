# The flags for each number of lanes. Without GNU C's vectors there is no table, and LAPACK serves.
widths = {}
if cc.get_argument_syntax() == 'gcc'
  widths += {'2': []}
  if host_machine.cpu_family() == 'x86_64'
    widths += {'4': ['-mavx2', '-mfma'], '8': ['-mavx512f', '-mavx512dq', '-mfma']}
  endif
endif

tables = []
widest = '0'
foreach lanes, flags : widths
  tables += static_library(
    'kernels_' + lanes, 'table.c',
    c_args: [kernel['c_args'], flags, '-ffp-contract=fast', '-DLANES=' + lanes],
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
  widest = lanes
endforeach

vector_kernels = static_library(
  'vector_kernels', 'dispatch.c',
  c_args: '-DWIDEST=' + widest,
  link_with: tables,
  gnu_symbol_visibility: 'hidden',
  pic: true,
)
