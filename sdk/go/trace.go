package assent

// This file finds the W3C traceparent, which makes a commit show inside the caller's trace.

import (
	"context"
	"net/http"
	"regexp"
)

const traceHeader = "traceparent"

// A value that cannot be a header would fail the request, and so is left out.
var sendableTraceparent = regexp.MustCompile(`^[!-~]{55,512}$`)

type traceKey struct{}

// withTraceparent puts a request's traceparent in its context.
func withTraceparent(r *http.Request) *http.Request {
	if values := r.Header.Values(traceHeader); len(values) == 1 {
		return r.WithContext(context.WithValue(r.Context(), traceKey{}, values[0]))
	}
	return r
}

func incomingTraceparent(ctx context.Context) string {
	value, _ := ctx.Value(traceKey{}).(string)
	return value
}
