"""Calls whose request never comes."""

import threading

import grpc
import pytest

from steinlink_aggregator.service import server
from steinlink_aggregator.service.fair_share import CALLS_PER_NODE
from steinlink_node.network.client import Client


@pytest.mark.timeout(30)
def test_one_nodes_stalled_calls_leave_room_for_the_others(offline, monkeypatch):
    monkeypatch.setattr(server, "_THREADS", CALLS_PER_NODE + 1)
    over, ended = threading.Event(), threading.Semaphore(0)

    def never():
        over.wait()
        yield from ()

    with offline.serving():
        slow, other, _ = offline.node("slow"), offline.node("other"), offline.open()
        channels = [offline.enter_context(offline.channel(slow)) for _ in range(CALLS_PER_NODE + 3)]
        calls = [channel.stream_unary("/steinlink.v1.Aggregator/Submit").future(never()) for channel in channels]
        try:
            for call in calls:
                call.add_done_callback(lambda _: ended.release())
            for _ in range(3):
                ended.acquire()
            assert [call.code() for call in calls if call.done()] == [grpc.StatusCode.RESOURCE_EXHAUSTED] * 3
            assert Client(other).list_studies() == ["trial"]
        finally:
            over.set()
        for _ in range(CALLS_PER_NODE):
            ended.acquire()
        assert Client(slow).list_studies() == ["trial"]
