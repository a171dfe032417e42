"""The sizes past which a cone solver would exhaust the machine."""

# An interior-point solver factorises a dense block of (n²/2)² numbers for a cone of order n.
_LARGEST_INTERIOR_POINT_CONE = 160
# SCS needs only n² numbers, but an eigendecomposition in each of thousands of iterations.
_LARGEST_CONE = {"SCS": 1024}


def check_cone_size(order_of_cone: int, solver: str, advice: str) -> None:
    """Refuse a semidefinite cone that is too large for a CVXPY solver, before it is built.

    The spectral norm of an N × N matrix is a cone of order 2N, or 4N if the matrix is complex.
    `advice` is a sentence that names what to use instead.
    """
    largest = _LARGEST_CONE.get(solver, _LARGEST_INTERIOR_POINT_CONE)
    if order_of_cone > largest:
        raise ValueError(
            f"this spectral-norm problem is too large for {solver}: its cone has order "
            f"{order_of_cone}, and the limit is {largest} ({largest // 2} nodes, or "
            f"{largest // 4} with complex weights). {advice}"
        )
