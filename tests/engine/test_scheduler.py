from concurrent.futures import Future

import networkx
import pytest

from fusiglm.engine.nodes.base import NodeMetadata
from fusiglm.engine.nodes.node import StepNode
from fusiglm.engine.runners.scheduler import Scheduler
from fusiglm.interfaces import FitFirstLevel


class Recorder:
    """Stands in for the worker processes, and notes the threads of the nodes that run together."""

    def __init__(self):
        self.now, self.seen = {}, []

    def submit(self, node):
        future = Future()
        future.set_result(None)
        self.now[future] = node.inputs.num_threads
        self.seen.append(list(self.now.values()))
        return future

    def collect(self, future, folder):
        del self.now[future]


@pytest.mark.parametrize(
    ("n_nodes", "memory", "fullest"),
    [
        (1, 100, [8]),
        (2, 100, [4, 4]),
        (3, 100, [2, 3, 3]),
        (8, 100, [1] * 8),
        (4, 2.5, [4, 4]),
        (3, 0.5, [8]),
    ],
)
def test_cores_are_shared_between_processes_and_threads(
    tmp_path, monkeypatch, n_nodes, memory, fullest
):
    monkeypatch.setattr(StepNode, "is_cached", lambda self: (False, False))
    graph, workers, done = networkx.DiGraph(), Recorder(), []
    for index in range(n_nodes):
        node = StepNode(FitFirstLevel(), f"fit{index}", metadata=NodeMetadata(any_threads=True))
        node.index, node.base_dir = index, tmp_path
        graph.add_node(node)
    Scheduler(graph, workers, 8, memory).run(lambda node, failure: done.append(failure))
    assert done == [None] * n_nodes
    assert max(workers.seen, key=len) == fullest
    assert max(map(sum, workers.seen)) == 8
