"""Connected components by Rem's union–find, for use in kernels. `parents` starts as 0, 1, 2, ..."""

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel


@kernel(inline=True, allocates=False)
def join(parents: Array, first: int, second: int) -> None:
    """Put two elements in one component. A parent always comes before its children."""
    while parents[first] != parents[second]:
        if parents[first] < parents[second]:
            first, second = second, first
        parent, parents[first] = parents[first], parents[second]
        first = parent


@kernel(inline=True, allocates=False)
def number_components(parents: Array) -> None:
    """Replace each parent by its component's number, from 0 and in the order of their first elements."""
    count = 0
    for element in range(len(parents)):
        if parents[element] == element:
            parents[element] = count
            count += 1
        else:
            parents[element] = parents[parents[element]]
