"""The champion, floor, only-child and single-child rules of the paper's Algorithm 1."""

import math
import operator

from sfilter.inference.pack import Pack
from sfilter.inference.tree import Branch, Leaf, Node, edges, with_children


def prune(branch: Branch) -> Branch:
    """Apply every rule from the leaves up. The node itself stays, so a root remains a decision."""
    if type(branch.children) is Pack:
        return _drop_losers(branch) if branch.context.prune else branch
    if len(branch.children) == 1 and isinstance(branch.children[0], Leaf):
        return branch
    children = [x if isinstance(x, Leaf) else _prune_child(x) for x in branch.children]
    if any(map(operator.is_not, children, branch.children)):
        branch, _ = with_children(branch, list(zip(children, branch.log_weights, strict=True)))
    return _merge_only_child(_drop_losers(branch)) if branch.context.prune else branch


def _prune_child(node: Branch) -> Node:
    node = prune(node)
    is_single_child = node.context.prune and len(node.log_weights) == 1
    return node.children[0] if is_single_child else node


def _drop_losers(branch: Branch) -> Branch:
    if len(branch.log_weights) == 1:
        return branch
    context, best = branch.context, max(branch.log_weights)
    if branch.kind == "decision":
        rivals = sum(map(math.exp, sorted(branch.log_weights)[:-1]))
        is_champion = math.exp(best) > context.champion_ratio * rivals
        floor = 1.0 if is_champion else context.decision_floor
    else:
        floor = context.mixture_floor
    # The heaviest child always stays, however high the floor.
    least = min(best, math.log(floor)) if floor > 0 else -math.inf
    if min(branch.log_weights) >= least:
        return branch
    if type(branch.children) is Pack:
        return branch.children.above(least)
    return with_children(branch, [edge for edge in edges(branch) if edge[1] >= least])[0]


def _merge_only_child(branch: Branch) -> Branch:
    """Adopt an only child's children, unless they would then fall under other rules.

    A mixture's children hung on a decision node would start to compete, and modes be lost.
    """
    child = branch.children[0]
    if (
        len(branch.children) == 1
        and isinstance(child, Branch)
        and (child.kind, child.context) == (branch.kind, branch.context)
    ):
        return with_children(branch, edges(child))[0]
    return branch
