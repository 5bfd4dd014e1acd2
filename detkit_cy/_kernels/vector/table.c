/* The kernels for one vector width. The build sets LANES, and the instructions to go with it. */

#include "table.h"

#include "cholesky.h"
#include "largest.h"
#include "substitution.h"
#include "symmetry.h"
#include "transpose.h"
#include "triangles.h"

#define PASTE(name, lanes) name##lanes
#define TABLE(lanes) PASTE(kernels_, lanes)

const struct kernels TABLE(LANES) = {
    .lanes = LANES,
    .check_symmetry = check_symmetry,
    .cholesky = cholesky,
    .solve_right = solve_right,
    .solve_left = solve_left,
    .substitute = substitute,
    .invert = invert,
    .multiply_by_transpose = multiply_by_transpose,
    .transpose = transpose,
    .largest_entry = largest_entry,
};
