"""Finds a path that never ends."""

from collections.abc import Callable, Iterable


def find_cycle(start: int, successors: Callable[[int], Iterable[int]]) -> list[int]:
    """The vertices of a cycle that `start` reaches, in order. Empty if there is none."""
    on_path = {start: iter(successors(start))}  # in the order of the path
    path, cleared = [start], set()
    while path:
        for vertex in on_path[path[-1]]:
            if vertex in on_path:
                return path[path.index(vertex) :]
            if vertex not in cleared:
                on_path[vertex] = iter(successors(vertex))
                path.append(vertex)
                break
        else:
            del on_path[path[-1]]
            cleared.add(path.pop())
    return []
