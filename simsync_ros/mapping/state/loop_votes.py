"""The evidence for and against each provisional edge."""

from dataclasses import dataclass, field

from simsync_ros.mapping.state.graph import NO_LOOP

_FEWEST_CONTRADICTIONS = 3


@dataclass
class LoopVotes:
    """How many keyframes have confirmed and contradicted each loop."""

    support: dict[int, int] = field(default_factory=dict)
    dissent: dict[int, int] = field(default_factory=dict)

    def confirm(self, loops: set[int]) -> None:
        """Count one keyframe's edges for the loops that they belong to."""
        for loop in loops - {NO_LOOP}:
            self.support[loop] = self.support.get(loop, 0) + 1

    def contradict(self, loops: set[int]) -> set[int]:
        """Count one keyframe against loops, and return those that have now lost."""
        for loop in loops:
            self.dissent[loop] = self.dissent.get(loop, 0) + 1
        return {
            loop
            for loop in loops
            if self.dissent[loop] >= max(self.support.get(loop, 0) + 1, _FEWEST_CONTRADICTIONS)
        }
