package assent

import (
	"context"
	"math/rand"
	"time"
)

type runOptions struct {
	attempts int
	timeout  time.Duration
	protocol string
}

// A RunOption changes how [Client.Run] runs a transaction.
type RunOption func(*runOptions)

// Attempts runs the work up to n times, each in a new transaction, while it ends in a retryable
// abort. A deadlock, lock timeout or serialization failure in a branch counts as one.
func Attempts(n int) RunOption { return func(o *runOptions) { o.attempts = n } }

// Timeout sets how long the transaction stays open. The default is the cluster's longest time.
func Timeout(d time.Duration) RunOption { return func(o *runOptions) { o.timeout = d } }

// ThreePhase commits by three-phase commit, which the participants can finish by themselves.
func ThreePhase() RunOption { return func(o *runOptions) { o.protocol = "3pc" } }

// Run calls work in a new transaction, and commits that if work returns nil. An error or a panic
// aborts it, and so does the end of ctx before the commit.
//
// The error is work's own, that of ctx, or an [*AbortedError], [*UnknownError], [*UnavailableError]
// or [*RefusedError]. Only after an UnknownError may the transaction have committed.
func (c *Client) Run(ctx context.Context, work func(*Tx) error, options ...RunOption) error {
	chosen := runOptions{attempts: 1, protocol: "2pc"}
	for _, option := range options {
		option(&chosen)
	}
	wait := 25 * time.Millisecond
	for attempt := 1; ; attempt++ {
		mayRetry, err := c.attempt(ctx, work, chosen)
		if !mayRetry || attempt >= chosen.attempts || ctx.Err() != nil {
			return err
		}
		// The pause is random, so that rivals drift apart.
		sleep(ctx, wait+time.Duration(rand.Int63n(int64(wait))))
		if wait < 500*time.Millisecond {
			wait *= 2
		}
	}
}

func (c *Client) attempt(ctx context.Context, work func(*Tx) error, options runOptions) (mayRetry bool, err error) {
	id, err := c.begin(ctx, options)
	if err != nil {
		return as[*UnavailableError](err) != nil, err
	}
	tx := &Tx{client: c, id: id, isOwner: true}
	err = tx.run(func() error {
		if err := work(tx); err != nil {
			return err
		}
		return ctx.Err()
	})
	if err != nil {
		return tx.mayRetry(err), err
	}
	status, err := c.commit(ctx, id, tx.work)
	switch {
	case as[*RefusedError](err) != nil:
		c.abort(id, "the commit was refused")
		return false, err
	case err != nil:
		return false, err
	case status.Outcome == Aborted:
		aborted := &AbortedError{ID: id, Reason: status.Reason, Kind: status.Kind}
		return aborted.Retryable(), aborted
	case status.Outcome != Committed:
		return false, &UnknownError{id, status.Reason}
	}
	tx.runHooks(status)
	return false, nil
}
