"""Linear systems on small arrays."""

from arm_envs.compiled.jit import Matrix, Vector, compiled, inlined
from arm_envs.compiled.small import copy, transposed, zero_matrix, zeros_like


@inlined
def factor(matrix: Matrix) -> None:
    """Overwrite a positive definite matrix, given by its lower triangle, with its LDLᵀ factors.

    L goes below the diagonal and 1/D on it. There are no branches, so it runs on lanes.
    """
    n = len(matrix)
    for j in range(n):
        matrix[j, j] = 1.0 / matrix[j, j]
        for i in range(n - 1, j, -1):
            ratio = matrix[i, j] * matrix[j, j]
            for k in range(j + 1, i + 1):
                matrix[i, k] -= ratio * matrix[k, j]
            matrix[i, j] = ratio


@inlined
def factor_free(matrix: Matrix, free: Vector, factors: Matrix) -> None:
    """`factor` a copy that has the identity in the rows and columns where `free` is 0, not 1."""
    for i in range(len(free)):
        for j in range(i + 1):
            factors[i, j] = free[i] * free[j] * matrix[i, j]
        factors[i, i] += 1.0 - free[i]
    factor(factors)


@inlined
def substitute(factors: Matrix, right: Vector | Matrix) -> None:
    """Overwrite `right` with A⁻¹·right, given `factor`'s result for A."""
    n = len(factors)
    for i in range(n):
        for j in range(i):
            right[i] -= factors[i, j] * right[j]
    for i in range(n - 1, -1, -1):
        right[i] *= factors[i, i]
        for j in range(i + 1, n):
            right[i] -= factors[j, i] * right[j]


@inlined
def solve(factors: Matrix, right: Vector) -> Vector:
    """A⁻¹·right, given `factor`'s result for A."""
    solution = copy(right)
    substitute(factors, solution)
    return solution


@inlined
def solved(matrix: Matrix, right: Vector | Matrix) -> Vector | Matrix:
    """matrix⁻¹·right, for a positive definite matrix."""
    factors = copy(matrix)
    factor(factors)
    return solve(factors, right)


@inlined
def inverse(matrix: Matrix) -> Matrix:
    """Of a positive definite matrix."""
    identity = zeros_like(matrix)
    add_to_diagonal(identity, 1.0)
    return solved(matrix, identity)


@inlined
def add_to_diagonal(matrix: Matrix, amount: float) -> None:
    for i in range(len(matrix)):
        matrix[i, i] += amount


@inlined
def damped_inverse(jacobian: Matrix, damping: float) -> Matrix:
    """(J·Jᵀ + damping²)⁻¹·J, so that an error times it is a least-squares step of the joints."""
    gram = jacobian @ transposed(jacobian)
    add_to_diagonal(gram, damping * damping)
    return solved(gram, jacobian)


@inlined
def plus_diagonal(matrix: Matrix, diagonal: Vector) -> Matrix:
    result = copy(matrix)
    for i in range(len(matrix)):
        result[i, i] += diagonal[i]
    return result


@inlined
def outer(column: Vector, row: Vector) -> Matrix:
    product = zero_matrix(column, row)
    for i in range(len(column)):
        product[i] = column[i] * row
    return product


@compiled
def eliminate(matrix: Matrix, right: Matrix) -> None:
    """Overwrite `right` with matrix⁻¹·right for any square matrix, which is used up."""
    n = len(matrix)
    for j in range(n):
        pivot = j
        for i in range(j + 1, n):
            if abs(matrix[i, j]) > abs(matrix[pivot, j]):
                pivot = i
        scale = 1.0 / matrix[pivot, j]
        row = scale * matrix[pivot]
        right_row = scale * right[pivot]
        matrix[pivot] = matrix[j]
        right[pivot] = right[j]
        for i in range(n):
            right[i] -= matrix[i, j] * right_row
            matrix[i] -= matrix[i, j] * row
        matrix[j] = row
        right[j] = right_row
