"""Preconditioners inside Pymanopt's ``Product`` manifold."""

from collections.abc import Callable, Sequence
from typing import Any

from pymanopt.manifolds import Product

Preconditioner = Callable[[Any, Any], Any]


def product_preconditioner(
    product: Product, preconditioners: Sequence[Preconditioner | None] | None = None
) -> Preconditioner:
    """One preconditioner for a ``Product``, from one for each of its manifolds.

    Args:
        product: Pymanopt's product manifold.
        preconditioners: One for each manifold, or None where there is none. By default each
            manifold's own ``preconditioner`` is used, if it has one.

    Returns:
        What to pass as ``Problem(..., preconditioner=)``.
    """
    if not isinstance(product, Product):
        raise ValueError(f"product is a {type(product).__name__}; a Product is wanted")
    if preconditioners is None:
        preconditioners = [getattr(each, "preconditioner", None) for each in product.manifolds]
    if len(parts := list(preconditioners)) != (count := len(product.manifolds)):
        raise ValueError(f"preconditioners has {len(parts)} entries; {count} are wanted")

    def preconditioner(point: Sequence, vector: Sequence) -> Any:
        scaled = [
            x if f is None else f(at, x) for f, at, x in zip(parts, point, vector, strict=True)
        ]
        return product.zero_vector(point) + scaled  # a plain list could not be negated or scaled

    return preconditioner
