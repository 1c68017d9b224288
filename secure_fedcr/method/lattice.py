"""The public tree over time. It follows from the plan alone, so no knot can be a patient's time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

LEAVES = 64


class Node(NamedTuple):
    """The ticks (after, until]."""

    after: int
    until: int
    halves: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        yield self
        for half in self.halves:
            yield from half.walk()


def tree(marks: Sequence[int]) -> Node:
    """Split first at the report times, then in halves, into at most LEAVES leaves."""

    def grow(edges: list[int], depth: int) -> Node:
        after, until = edges[0], edges[-1]
        if len(edges) == 2:
            if depth <= 0 or until - after < 2:
                return Node(after, until)
            edges, depth = [after, (after + until) // 2, until], depth - 1
        middle = len(edges) // 2
        return Node(after, until, (grow(edges[: middle + 1], depth), grow(edges[middle:], depth)))

    return grow([-1, *marks], (LEAVES // len(marks)).bit_length() - 1)


def lattice(marks: Sequence[int]) -> frozenset[int]:
    return frozenset(node.until for node in tree(marks).walk())


def knots(root: Node, marks: Sequence[int], passed: Callable[[int, int], bool]) -> tuple[int, ...]:
    """The right edges of the cells that cover the ticks up to the last of `marks`; none if the whole has too few.

    The smallest passing nodes become cells. A gap joins a neighbour, with the edge on a report time where it can be.
    """

    def smallest(node: Node) -> list[Node]:
        inner = [cell for half in node.halves for cell in smallest(half)]
        return inner or ([node] if node.until <= marks[-1] and passed(node.after, node.until) else [])

    if not passed(-1, marks[-1]):
        return ()
    edges = [next((m for m in marks if a.until <= m <= b.after), a.until) for a, b in pairwise(smallest(root))]
    return (*edges, marks[-1])
