/* The kernels for one vector width. The build sets LANES, and the instructions to go with it. */

#include "table.h"

#include "substitution.h"
#include "symmetry.h"
#include "triangles.h"

#define PASTE(name, lanes) name##lanes
#define TABLE(lanes) PASTE(kernels_, lanes)

const struct kernels TABLE(LANES) = {
    .lanes = LANES,
    .check_symmetry = check_symmetry,
    .cholesky = cholesky,
    .solve_right = solve_right,
    .substitute = substitute,
};
