"""The W3C `traceparent`, which makes a commit show inside the caller's trace."""

import re
import sys
from collections.abc import Callable

Traceparent = Callable[[], str | None]


def of_opentelemetry() -> str | None:
    """The `traceparent` of OpenTelemetry's current span, if the program uses that library."""
    trace = sys.modules.get("opentelemetry.trace")
    span = trace.get_current_span().get_span_context() if trace else None
    if span is None or not span.is_valid:
        return None
    return f"00-{span.trace_id:032x}-{span.span_id:016x}-{span.trace_flags:02x}"


def trace_headers(traceparent: Traceparent) -> dict[str, str]:
    """The header for one request. No fault in tracing may change how a transaction ends."""
    try:
        value = traceparent() or ""
        return {"traceparent": value} if re.fullmatch(r"[!-~]{55,512}", value) else {}
    except Exception:
        return {}
