"""A trial or policy of a library that always plays one scope."""

import pandas as pd

from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import stages_of


class Actor:
    """`choose(stage, rows)` gives the levels of a stage's actions for each row of its inputs."""

    def __init__(self, problem, scope, choose):
        self.scope, self.values, self._choose = scope, {}, choose
        self._stages = stages_of(scope, diagram_of(problem.graph))

    def act(self, seen):
        if not isinstance(seen, pd.DataFrame):
            self.values = dict(seen) | self.values
            return self._complete([self.values])[0]
        rows = [row.to_dict() for _, row in seen.iterrows()]
        return pd.DataFrame(self._complete(rows), seen.index)

    def _complete(self, rows):
        for stage in self._stages:
            if rows[0].keys() >= {*stage.inputs} and stage.actions[0] not in rows[0]:
                for row, levels in zip(rows, self._choose(stage, rows), strict=True):
                    row |= levels
        return [{name: row[name] for name in self.scope if name in row} for row in rows]
