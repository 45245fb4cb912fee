"""Nipype's node classes exchanged for ours."""

from functools import cache, wraps
from typing import Any

from nipype import JoinNode, MapNode, Node

from fusiglm.engine.nodes.base import BaseNode
from fusiglm.engine.nodes.mapped import StepMapNode
from fusiglm.engine.nodes.node import StepJoinNode, StepNode
from fusiglm.engine.nodes.step import Step

_OURS = {MapNode: StepMapNode, JoinNode: StepJoinNode, Node: StepNode}


@cache
def _our_class(kind: type) -> type:
    ours = next(twin for theirs, twin in _OURS.items() if issubclass(kind, theirs))
    # The methods of a user's subclass come first, and reach ours through super().
    return ours if kind in _OURS else type(kind.__name__, (kind, ours), {})


def adopt(node: Any) -> None:
    """Make any node of an expanded graph, which is a copy of the user's, one of ours."""
    if not isinstance(node, BaseNode):
        kind: type = type(node)
        node.__class__ = _our_class(kind)
        node.adopt()


def has_our_class(node: Any) -> bool:
    """Say whether a node is not of a user's subclass, which only this process knows."""
    return type(node) in _OURS.values()


def is_quick(interface: Any) -> bool:
    """Say whether an interface only finds, joins or copies files, which needs no worker."""
    module = type(interface).__module__
    is_ours = module.startswith("fusiglm.") and not isinstance(interface, Step)
    return is_ours or module in ("nipype.interfaces.io", "nipype.interfaces.utility.base")


def adopt_steps_when_made() -> None:
    """Let `Node(step, ...)`, `MapNode` and `JoinNode` give our subclass if `step` is ours.

    Nipype offers an interface no say in whether its node's cache is good, and its JoinNode does
    not even hash the interface's settings. Nodes of all other interfaces are left as they are.
    """
    earlier = Node.__new__ if "__new__" in vars(Node) else None

    @wraps(Node.__init__)
    def new(kind: type, *arguments: Any, **options: Any) -> Any:
        interface = arguments[0] if arguments else options.get("interface")
        chosen = _OURS.get(kind, kind) if isinstance(interface, Step) else kind
        # A mixin that comes after Node may have a __new__ of its own.
        following: Any = earlier or super(Node, chosen).__new__
        return (
            following(chosen)
            if following is object.__new__
            else following(chosen, *arguments, **options)
        )

    Node.__new__ = staticmethod(new)
