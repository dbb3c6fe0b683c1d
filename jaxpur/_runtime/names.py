"""Names that travel with a pytree, but are no part of any kernel."""

from typing import Any, TypeVar

import jax

T = TypeVar("T")


@jax.tree_util.register_static
class Names(tuple[str, ...]):
    """A field that only people read. Inside a kernel it is None, so that new names compile nothing."""


def without_names(tree: T) -> T:
    def is_names(node: Any) -> bool:
        return isinstance(node, Names)

    return jax.tree.map(lambda node: None if is_names(node) else node, tree, is_leaf=is_names)
