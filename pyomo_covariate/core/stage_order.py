"""Which stage follows which. Training and policies ask this, and never count on `t + 1`."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping


class StageOrder:
    def __init__(self, successors: Mapping[int, int]) -> None:
        self._successors = dict(successors)
        self._predecessors = {after: t for t, after in successors.items()}
        self.leading = tuple(self._successors)  # the stages that look ahead to another; they index a chain's steps
        # Those that another looks ahead to, and that have samples. In a dict, `in` is quick however many they are.
        self.following: Collection[int] = self._predecessors

    @classmethod
    def line(cls, stages: int) -> StageOrder:
        return cls({t: t + 1 for t in range(stages - 1)})

    @classmethod
    def cycle(cls, stages: int) -> StageOrder:
        return cls({t: (t + 1) % stages for t in range(stages)})

    @property
    def repeats(self) -> bool:
        return 0 in self._predecessors

    def is_last(self, t: int) -> bool:
        return t not in self._successors

    def after(self, t: int) -> int:
        return self._successors[t]

    def before(self, t: int) -> int:
        return self._predecessors[t]

    def onward(self, t: int) -> Iterator[int]:
        """Stage `t` and the stages after it, as a path visits them. In a cycle there is no end."""
        yield t
        while not self.is_last(t):
            t = self.after(t)
            yield t
