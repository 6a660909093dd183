"""Replace a number that other columns nearly determine by what they leave of it.

A square in kelvin is almost a straight line in the temperature. Its curvature then needs weights of
hundreds on the standardised columns, which any prior of unit scale forbids. So, as in a QR
decomposition, such a column is encoded as its rescaled residual on the columns before it:

    encoded design = design @ basis,    weights of the design's own columns = basis @ weights
"""

import numpy as np
from scipy import sparse

# A column is nearly collinear if others leave less than this share of its variance: the usual
# limit of 10 for its variance inflation factor. The rest keep their own, more readable, priors.
_NEARLY = 0.1
# Below this share the residual is rounding. The data cannot tell such columns apart, so they stay
# as they are, and share their effect as their priors do.
_EXACTLY = 1e-16
_MOST_ROWS, _FEWEST_SPARE_ROWS = 20_000, 4


def residual_basis(
    design: sparse.csr_array, levels: np.ndarray, numbers: np.ndarray
) -> sparse.csr_array | None:
    """The basis (column, column), or None if no number is nearly collinear.

    ``levels`` and ``numbers`` are positions of columns. Each number is regressed on all the levels
    and on the numbers before it.
    """
    order = np.concatenate([levels, numbers]).astype(int)
    table = _sorted_sample(design[:, order])
    basis, changed = sparse.eye_array(design.shape[1], format="lil"), False
    # Orthonormal directions (row, found), and the combinations of columns that give them.
    directions, recipes = np.empty((len(table), 0)), np.empty((len(order), 0))
    for at, column in enumerate(table.T):
        left, recipe = column, np.eye(1, len(order), at)[0]
        for _ in range(2):  # the second pass removes what rounding left
            along = left @ directions
            left, recipe = left - directions @ along, recipe - recipes @ along
        whole, rest, spare = column @ column, left @ left, len(table) - directions.shape[1]
        if rest <= _EXACTLY * whole:
            continue
        # Many regressors explain much by chance, so the share is adjusted as R squared is.
        nearly = spare > _FEWEST_SPARE_ROWS and rest / spare < _NEARLY * whole / len(table)
        if nearly and at >= len(levels):
            basis[order, order[at]], changed = recipe * np.sqrt(whole / rest), True
        directions = np.column_stack([directions, left / np.sqrt(rest)])
        recipes = np.column_stack([recipes, recipe / np.sqrt(rest)])
    return sparse.csr_array(basis) if changed else None


def _sorted_sample(design: sparse.csr_array) -> np.ndarray:
    """Take a dense sample of the rows that does not depend on their order."""
    order = np.argsort(design @ np.random.default_rng(0).random(design.shape[1]))
    return design[order[:: -(-len(order) // _MOST_ROWS)]].toarray()
