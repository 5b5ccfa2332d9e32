package assent

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
)

// Header is the HTTP header that carries a transaction's id to another service.
const Header = "assent-transaction"

// Joined calls work as a part of the transaction id, which another service has begun and will commit.
// An error or a panic aborts it. Reply to the caller only when Joined has returned.
func (c *Client) Joined(id string, work func(*Tx) error) error {
	if err := checkID(id); err != nil {
		return err
	}
	tx := &Tx{client: c, id: id}
	if err := tx.run(func() error { return work(tx) }); err != nil || len(tx.hooks) == 0 {
		return err
	}
	select {
	case c.watchers <- struct{}{}:
	default:
		reason := fmt.Sprintf("the hooks of %d transactions are already waiting for outcomes", mostWatchers)
		return tx.fail(tx.own(unavailable, reason, nil))
	}
	go func() {
		status := c.awaitOutcome(id)
		<-c.watchers
		if status.Outcome == Committed {
			tx.runHooks(status)
		} else if status.Outcome != Aborted {
			log.Printf("assent: the outcome of %s is not known, so its hooks do not run", id)
		}
	}()
	return nil
}

type contextKey struct{}

// FromContext returns the transaction that [Client.Middleware] has found in a request, if any.
func FromContext(ctx context.Context) (*Tx, bool) {
	tx, ok := ctx.Value(contextKey{}).(*Tx)
	return tx, ok
}

// Middleware runs each request that has the [Header] as [Client.Joined] does. The handler gets the
// transaction from [FromContext]. The transaction aborts if the handler panics, or answers with a
// status of 400 or above. Other requests pass through. A transaction that a handler begins with its
// request's context shows in that request's trace.
//
// Whoever sends the header chooses the transaction, so remove it from requests that come from outside.
func (c *Client) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r = withTraceparent(r)
		ids := r.Header.Values(Header)
		if len(ids) == 0 {
			next.ServeHTTP(w, r)
			return
		} else if len(ids) > 1 || checkID(ids[0]) != nil {
			http.Error(w, "the header "+Header+" must hold one transaction's id", http.StatusBadRequest)
			return
		}
		watched := &responseWriter{ResponseWriter: w}
		err := c.Joined(ids[0], func(tx *Tx) error {
			watched.tx = tx
			next.ServeHTTP(watched, r.WithContext(context.WithValue(r.Context(), contextKey{}, tx)))
			return nil
		})
		if err != nil && !watched.hasAnswered {
			http.Error(w, "the work of this request has failed", http.StatusInternalServerError)
		}
	})
}

// A responseWriter aborts the transaction before the caller hears of a failure.
type responseWriter struct {
	http.ResponseWriter
	tx          *Tx
	hasAnswered bool
}

func (w *responseWriter) WriteHeader(code int) {
	w.hasAnswered = true
	if code >= http.StatusBadRequest {
		_ = w.tx.fail(errors.New("the handler answered with an error"))
	}
	w.ResponseWriter.WriteHeader(code)
}

func (w *responseWriter) Write(body []byte) (int, error) {
	w.hasAnswered = true
	return w.ResponseWriter.Write(body)
}

// Flush lets a handler stream its answer.
func (w *responseWriter) Flush() {
	w.hasAnswered = true
	if flusher, ok := w.ResponseWriter.(http.Flusher); ok {
		flusher.Flush()
	}
}

// Unwrap serves http.ResponseController.
func (w *responseWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
