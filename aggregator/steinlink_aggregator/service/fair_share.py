"""Keeping one node's slow or stalled calls from holding every thread."""

import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import grpc

from steinlink_aggregator.service.servicer import caller_of, refuse
from steinlink_core.events import log_event
from steinlink_privacy.refusals import Reason, Refusal

CALLS_PER_NODE = 4
# Writes are serial, so more would only wait.
_WORKING = 4


class FairShare(grpc.ServerInterceptor):
    """gRPC waits for a unary request on a pool thread, before any handler runs.

    Taken as a stream of one, which is the same on the wire, the request is awaited only within the caller's share.
    """

    def __init__(self) -> None:
        self._calls: Counter[str] = Counter()
        self._lock = threading.Lock()
        self._working = threading.Semaphore(_WORKING)

    def intercept_service(self, continuation: Callable[[Any], Any], handler_call_details: Any) -> Any:
        handler = continuation(handler_call_details)
        if handler is None or handler.unary_unary is None:
            return None
        serve = partial(self._serve, handler_call_details.method.rpartition("/")[2], handler.unary_unary)
        return grpc.stream_unary_rpc_method_handler(serve, handler.request_deserializer, handler.response_serializer)

    def _serve(
        self, method: str, answer: Callable[..., object], requests: Iterator[object], context: grpc.ServicerContext
    ) -> object:
        name = caller_of(context).name
        with self._lock:
            self._calls[name] += 1
            has_room = self._calls[name] <= CALLS_PER_NODE
        try:
            if not has_room:
                refuse(method, name, Refusal(Reason.RATE_LIMITED, f"{name} has too many calls open."), context)
            try:
                request = next(requests)
            except (StopIteration, grpc.RpcError):
                log_event("unread", level=logging.WARNING, call=method, node=name, cause="Cut off, or far too large.")
                context.abort(grpc.StatusCode.CANCELLED, "The request did not arrive whole.")
            with self._working:
                return answer(request, context)
        finally:
            with self._lock:
                self._calls[name] -= 1
